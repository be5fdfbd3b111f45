import { readdirSync } from 'node:fs';
import { basename, join } from 'node:path';

import { expect, it } from 'vitest';

import { filesUnder, flipByte, snapshot } from '../support/faults.js';
import { Site, createTable, insertRows } from '../support/site.js';

const COUNT = 'SELECT count(*) FROM t';

function asShown({ startedAt }: { startedAt: string }) {
  return startedAt.slice(0, 19).split('T');
}

it('deletes a and b up to the start of c, and keeps c as the latest full backup needed', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 0));
  const backups = [];
  for (const [i, mode] of ['full', 'incremental', 'full', 'archive', 'full'].entries()) {
    await site.sql(insertRows('t', i, i), `SELECT pg_create_restore_point('before ${'abcde'[i]}')`);
    backups.push(await site.backUp(mode));
  }
  const [, , c, , e] = backups;
  const oldestWal = () => basename(filesUnder(join(site.repository, 'wal'))[0]);
  const before = { wal: oldestWal(), files: snapshot(site.repository) };

  expect((await site.run('delete', ...asShown(c), '--check')).stdout).toMatch(
    /would delete INCR backup/,
  );
  expect(snapshot(site.repository)).toEqual(before.files);

  const { code, stderr } = await site.run('delete', ...asShown(c));
  expect(code).toBe(0);
  expect(stderr).toContain(
    `WARNING: keeping FULL backup ${c.id}: it is the latest full backup needed`,
  );
  expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK', 'OK', 'OK']);
  expect(readdirSync(join(site.repository, 'backups'))).toEqual([c.id, e.id]);
  expect(oldestWal() > before.wal).toBe(true);

  expect(await site.json('show')).toHaveLength(3);
  expect(await site.json('purge', '--check')).toHaveLength(2);
  expect(await site.json('purge')).toHaveLength(2);
  expect(await site.statuses()).toEqual(['OK', 'OK', 'OK']);

  await site.destroy();
  expect(await (await site.restoreCopy('--recovery-target-name=before d')).value(COUNT)).toBe('4');

  // A variable cannot force, and what is forced takes its dependants along.
  await site.start(['delete', ...asShown(c)], { FORCE: 'true' }).succeeded();
  expect(await site.statuses()).toEqual(['OK', 'OK', 'OK']);
  expect((await site.run('delete', '-f', ...asShown(c))).stderr).toMatch(
    /WARNING: ARCH backup \S+ was deleted too/,
  );
  expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK']);
  expect(await (await site.restoreCopy()).value(COUNT)).toBe('5');
});

it('keeps generations of validated full backups, and does not sweep expired WAL back in', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  const keep = '--keep-data-generations=1';
  for (const mode of ['full', 'incremental', 'full']) await site.backUp(mode, keep);
  expect(await site.statuses()).toEqual(['OK', 'OK', 'OK']);

  const rotten = await site.json('backup', '-b', 'full', keep);
  flipByte(site.filesOf(rotten)[0][0]);
  await site.refuses(['validate'], 'BACKUP_CORRUPT', 22);
  const [oldestWal] = filesUnder(join(site.repository, 'wal'));

  await site.backUp('archive', keep);
  expect(await site.statuses()).toEqual(['DELETED', 'DELETED', 'OK', 'CORRUPT', 'OK']);
  await site.backUp('archive', '--keep-data-days=1');
  expect(filesUnder(join(site.repository, 'wal'))[0]).toBe(oldestWal);

  await site.refuses(['backup', '-b', 'full', '--keep-data-generations=0'], 'INVALID_ARGUMENT', 12);
  await site.destroy();
  expect(await (await site.restoreCopy()).value(COUNT)).toBe('10');
});

it('keeps the base of a new timeline that no backup has seen yet', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.sql(`SELECT pg_create_restore_point('fork')`, 'DROP TABLE t');
  await site.backUp('full');

  await site.restoreInPlace('--recovery-target-name=fork');
  await site.sql(insertRows('t', 11, 12));
  await site.json('delete', '2999');
  await site.restoreInPlace();
  expect(await site.cluster.value(COUNT)).toBe('12');
});
