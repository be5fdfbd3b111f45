import { appendFileSync, existsSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { Child } from '../../sandbox/child.js';
import { filesUnder, flipByte, frozen, snapshot, thaw, tripwire } from '../support/faults.js';
import { Site, amcheck, createTable, insertRows, recover, rowsOf } from '../support/site.js';

it('runs on incrementals for ever: a synthetic FULL takes the place of its chain', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 20_000), createTable('gone', 100));
  await site.backUp('full');
  await site.sql('DELETE FROM t WHERE id > 9000', 'VACUUM t', 'DROP TABLE gone');
  const source = await site.backUp('incremental');
  await site.sql(insertRows('t', 30_001, 30_100));
  const [time, atTime] = [await site.cluster.now(), await rowsOf(site.cluster, 't')];

  const before = snapshot(site.repository);
  expect((await site.json('combine', '--dry-run')).chain).toHaveLength(2);
  expect(snapshot(site.repository)).toEqual(before);

  // An INCR and an expiry go on while it is at work, and it needs no database.
  const combining = await frozen(
    site.start(['combine', '--json'], { ...tripwire('SIGSTOP', 'mergeSlices'), PGPORT: '1' }),
  );
  await site.sql(`UPDATE t SET note = 'meanwhile' WHERE id % 100 = 0`);
  const meanwhile = await site.backUp('incremental', '--keep-data-generations=1');
  const synthetic = JSON.parse((await thaw(combining)).stdout);
  expect(synthetic).toMatchObject({
    mode: 'full',
    status: 'DONE',
    stopLsn: source.stopLsn,
    combinedFrom: { id: source.id, startedAt: source.startedAt },
  });
  expect(synthetic.startedAt > source.endedAt!).toBe(true);

  const statusOf = async ({ id }: { id: string }) =>
    (await site.json('show', '-a')).find((backup) => backup.id === id).status;
  await site.json('expire', '--keep-data-generations=1');
  expect(await statusOf(source)).toBe('OK');
  await site.json('validate');
  await site.json('expire', '--keep-data-generations=1');
  expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK', 'OK']);
  await site.json('purge');

  // The target lies before the synthetic FULL's own DATE.
  expect(await rowsOf(await site.restoreCopy('--recovery-target-time', time), 't')).toBe(atTime);
  await site.sql(insertRows('t', 40_001, 40_100));
  const next = await site.backUp('incremental');
  expect(next.parentId).toBe(meanwhile.id);

  const second = await site.json('combine');
  await site.json('validate');
  expect(await site.json('combine', next.id)).toMatchObject({ id: second.id });
  await site.sql('DELETE FROM t WHERE id < 10');
  const last = await site.backUp('incremental', '--keep-data-generations=1');
  expect((await site.json('show')).map(({ id }) => id)).toEqual([last.id, second.id]);
  expect(last.parentId).toBe(second.id);

  const copy = await site.restoreBackup(last);
  expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
  await amcheck(copy);
});

it('refuses a rotten chain, and does without a rotten synthetic FULL while its source is there', async () => {
  const site = await Site.create();
  await site.refuses(['combine'], 'NO_USABLE_BACKUP', 21);
  const full = await site.backUp('full');
  await site.sql(createTable('t', 100));
  const source = await site.backUp('incremental');
  const child = await site.backUp('incremental');

  const mend = flipByte(site.filesOf(full)[0][0]);
  expect(await site.refuses(['combine'], 'BACKUP_CORRUPT', 22)).toContain(full.id);
  await site.refuses(['combine'], 'CHAIN_BROKEN', 22);
  mend();
  await site.json('validate', '--recheck');

  const rotting = await site.json('combine', source.id);
  await site.json('validate');
  flipByte(site.filesOf(rotting)[0][0]);
  expect(await rowsOf(await site.restoreBackup(child), 't')).toBe(await rowsOf(site.cluster, 't'));
  expect(await site.statuses()).toEqual(['OK', 'OK', 'OK', 'CORRUPT']);
  await site.json('expire', '--keep-data-generations=1');
  const again = await site.json('combine');
  await site.json('validate', again.id);
  expect(await rowsOf(await site.restoreBackup(again), 't')).toBe(await rowsOf(site.cluster, 't'));

  // With its source gone, an older backup must not pass for it.
  await site.json('pin', full.id);
  await site.json('expire', '--keep-data-generations=1');
  flipByte(site.filesOf(again)[0][0]);
  await site.refuses(['validate', '--recheck'], 'BACKUP_CORRUPT', 22);
  await site.refuses(['combine', '-o', site.sandbox.path('out')], 'CHAIN_BROKEN', 22);
});

it.skipIf(!inject('parts').debianBin)(
  'writes a plain data directory that pg_verifybackup accepts and PostgreSQL starts by itself',
  async () => {
    const pgBin = inject('parts').debianBin!;
    const site = await Site.create({ pgBin });
    const location = await site.sandbox.directory('ts');
    await site.sql(
      `CREATE TABLESPACE ts LOCATION '${location}'`,
      createTable('t', 5000, 'TABLESPACE ts'),
    );
    appendFileSync(join(site.cluster.pgdata, 'a "name" \\ with é'), 'text');
    await site.backUp('full');
    await site.sql('DELETE FROM t WHERE id > 4000');
    await site.backUp('incremental');
    const expected = await rowsOf(site.cluster, 't');
    await site.sql('DROP TABLE t');

    const verify = (pgdata: string) => new Child(join(pgBin, 'pg_verifybackup'), [pgdata]).ended;
    const writeOut = async (...args: string[]) => {
      const copy = await site.beside();
      await site.json('combine', '-o', copy.pgdata, '-T', `${location}=${copy.pgdata}_ts`, ...args);
      return copy;
    };

    for (const algorithm of ['NONE', 'SHA224', 'sha512']) {
      const { pgdata } = await writeOut(`--manifest-checksums=${algorithm}`, '--no-sync');
      expect(await verify(pgdata)).toMatchObject({ code: 0, stderr: '' });
      expect(
        readFileSync(join(pgdata, 'backup_manifest'), 'utf8').match(/SHA\d+|CRC/)?.[0] ?? 'NONE',
      ).toBe(algorithm.toUpperCase());
    }
    expect(existsSync(join((await writeOut('--no-manifest')).pgdata, 'backup_manifest'))).toBe(
      false,
    );
    expect(existsSync((await writeOut('--dry-run')).pgdata)).toBe(false);

    const elsewhere = site.sandbox.path('elsewhere');
    await site.refuses(['combine', '-o', elsewhere], 'DESTINATION_REFUSED', 10);
    await site.refuses(['combine', '-o', site.cluster.arclogPath], 'DESTINATION_REFUSED', 10);
    await site.refuses(['combine', '--no-sync'], 'INVALID_ARGUMENT', 12);
    expect(filesUnder(elsewhere)).toEqual([]);

    const copy = await writeOut();
    expect(await verify(copy.pgdata)).toMatchObject({ code: 0, stderr: '' });
    const mend = flipByte(join(copy.pgdata, 'base/1/1259'));
    expect((await verify(copy.pgdata)).stderr).toMatch('checksum mismatch');
    mend();

    await site.destroy();
    await new Child('rm', ['-r', site.repository]).succeeded();
    expect(await rowsOf(await recover(copy), 't')).toBe(expected);
    expect(await copy.value('SHOW archive_mode')).toBe('off');
    const oid = await copy.value(`SELECT oid FROM pg_tablespace WHERE spcname = 'ts'`);
    expect(readlinkSync(join(copy.pgdata, 'pg_tblspc', oid))).toBe(`${copy.pgdata}_ts`);
  },
);
