import { hash } from 'node:crypto';
import { cpSync, mkdirSync, readFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { openOperation } from '#engine/operation';
import { drainWal } from '#engine/wal/archive-job';

import { waitFor } from '../../sandbox/wait.js';
import { flipByte } from '../support/faults.js';
import { Site, createTable, insertRows, recover, rowsOf } from '../support/site.js';

function digestsUnder(...folders: string[]) {
  return Object.fromEntries(
    folders
      .flatMap((folder) => readdirSync(folder, { recursive: true, withFileTypes: true }))
      .filter((entry) => entry.isFile())
      .map((entry) => join(entry.parentPath, entry.name))
      .map((path) => [path, hash('sha1', readFileSync(path))]),
  );
}

/** A stopped cluster with an identifier of its own, and an archive with two timelines and a .backup file. */
async function otherCluster({ sandbox }: Site) {
  const other = await Site.create({ sandbox, name: 'other', initdb: [] });
  await other.sql(createTable('theirs', 10));
  await other.backUp('full');
  for (let count = 0; count < 12; count++) await other.archiveWal();
  await other.restoreInPlace();
  await other.archiveWal();
  await other.cluster.stop();
  return other.cluster;
}

it("leaves another cluster's directories alone, whichever command is given them", async () => {
  const site = await Site.pushing();
  const { pgdata, arclogPath } = await otherCluster(site);
  const logs = join(pgdata, 'log');
  mkdirSync(logs, { recursive: true });
  for (const name of ['1.log', '2.log']) writeFileSync(join(logs, name), 'their secrets');
  const before = digestsUnder(pgdata, arclogPath);
  const theirs = readdirSync(arclogPath);
  expect(theirs).toContain('00000002.history');

  const paths = { ARCLOG_PATH: arclogPath };
  const run = async (code: number, args: string[], env = {}) => {
    const outcome = await site.start(args, { ...paths, ...env }).ended;
    expect(outcome, `${args.join(' ')}: ${outcome.stderr}`).toMatchObject({ code });
    return outcome.stderr;
  };

  await site.sql(createTable('t', 10));
  const limits = ['--keep-arclog-files=1', '--keep-srvlog-files=1'];
  const warnings = await run(0, ['backup', '-b', 'full', '-s', '-S', logs, ...limits]);
  expect(warnings).toMatch(/ARCLOG_PATH, .* holds WAL of another cluster/);
  expect(warnings).toMatch(/SRVLOG_PATH, .* is another cluster's/);
  await site.sql(insertRows('t', 11, 20));
  const last = await site.archiveWal();
  await site.archiveWal();
  const rows = await rowsOf(site.cluster, 't');
  await site.cluster.stop();

  const inTheirs = { PGDATA: pgdata };
  for (const args of [
    ['validate', '--recheck'],
    ['expire', '--keep-data-generations=1'],
    ['delete', '2001-01-01'],
    ['purge'],
    ['events'],
    ['mirror', site.sandbox.path('mirror')],
  ]) {
    await run(0, args, inTheirs);
  }
  await run(10, ['backup', '-b', 'archive', ...limits], inTheirs);
  expect((await site.start(['check'], { ...paths, ...inTheirs }).ended).code).not.toBe(0);

  const fetched = site.sandbox.path('fetched');
  const unstored = theirs.findLast((name) => /^00000001.{16}$/.test(name))!;
  for (const name of ['00000002.history', unstored]) await run(1, ['archive-get', name, fetched]);
  await run(126, ['archive-get', last, join(pgdata, 'pg_wal', 'RECOVERYXLOG')]);

  // As an agent does whose file names these directories.
  await using op = await openOperation(
    { backupPath: site.repository, arclogPath },
    { log() {}, signal: new AbortController().signal },
  );
  const drain = (from: string) => drainWal(op, { pgdata: from, compress: true, backlog: true });
  await drain(site.cluster.pgdata);
  await expect(drain(pgdata)).rejects.toMatchObject({ code: 'WRONG_CLUSTER' });

  const copy = await site.beside();
  const restore = ['restore', '-D', copy.pgdata, '--hard-copy', '--recovery-target-action=promote'];
  expect(await run(0, restore)).toContain('holds WAL of another cluster');
  await copy.configure({ archive_mode: 'off' });
  expect(await rowsOf(await recover(copy), 't')).toBe(rows);

  // Their segment of that name is no second copy of ours.
  expect(theirs).toContain(last);
  flipByte(site.storedSegment(last));
  await run(22, ['validate', '--recheck']);
  expect(digestsUnder(pgdata, arclogPath)).toEqual(before);

  // This leaves its error in the spool of the server that is taken to have called it.
  await run(10, ['archive-push', join(pgdata, 'pg_wal', '00000002.history')]);
  const stored = await op.repository.wal.list('archived');
  expect(stored.filter((name) => name.endsWith('.backup'))).toHaveLength(1);
  expect(await op.repository.wal.historyNames()).toEqual([]);
  expect((await site.json('show')).map(({ readLogBytes }) => readLogBytes)).toEqual([0]);
});

it("archives into a directory that holds a former cluster's files, and prunes only its own", async () => {
  const site = await Site.create();
  const { arclogPath } = site.cluster;
  const former = (await otherCluster(site)).arclogPath;
  const kept = readdirSync(former).filter((name) => name.startsWith('00000002'));
  for (const name of kept) cpSync(join(former, name), join(arclogPath, name));

  await site.sql(createTable('t', 10));
  await site.backUp('full', '--keep-arclog-files=1');
  const segments = readdirSync(arclogPath).filter((name) => /^00000001.{16}$/.test(name));
  expect(segments).toHaveLength(1);
  expect(readdirSync(arclogPath)).toEqual(expect.arrayContaining(kept));

  // These rows are in the directory alone.
  await site.sql(insertRows('t', 11, 20));
  await site.archiveWal();
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
  expect((await site.json('show', 'windows')).map(({ timeline }) => timeline)).toEqual([1]);
});

it("archives again, and restores its own rows, once a clone's WAL is taken out as the manual says", async () => {
  const site = await Site.pushing();
  await site.sql(createTable('t', 10));
  await site.backUp('full');
  await site.cluster.stop();
  const clone = await site.clone();
  await clone.configure({ archive_mode: 'on' });
  await clone.start();
  await clone.sql('DELETE FROM t');
  const theirs = [await site.on(clone).archiveWal(), await site.on(clone).archiveWal()];
  await clone.stop('immediate');
  await site.json('validate');

  await site.cluster.start();
  for (let id = 11; id <= 14; id++) {
    await site.sql(insertRows('t', id, id), 'SELECT pg_switch_wal()');
  }
  await waitFor('status to name the segment', async () =>
    (await site.run('status')).stdout.includes(`${theirs[0]} is already stored`),
  );

  for (const name of theirs) rmSync(site.storedSegment(name));
  await site.archiveWal();
  await site.json('validate', '--recheck');
  expect(await rowsOf(await site.restoreCopy(), 't')).toBe(await rowsOf(site.cluster, 't'));
  expect((await site.run('status')).stdout).toMatch(/^OK/);
});
