import { execFileSync } from 'node:child_process';
import { appendFileSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { runProgram } from '#postgres/server/pg-ctl';

import type { Cluster } from '../../sandbox/cluster.js';
import { waitFor } from '../../sandbox/wait.js';
import { filesUnder } from '../support/faults.js';
import { Site, amcheck, createTable, insertRows, recover, rowsOf } from '../support/site.js';

const INDEX_ONLY = ['SET enable_seqscan = off', 'SET enable_bitmapscan = off'];
const SEQUENTIAL = [
  'SET enable_indexonlyscan = off',
  'SET enable_indexscan = off',
  'SET enable_bitmapscan = off',
];

async function countsByScan(cluster: Cluster) {
  const count = 'SELECT count(id) FROM t WHERE id > 0';
  return {
    indexOnly: await cluster.value([...INDEX_ONLY, count]),
    sequential: await cluster.value([...SEQUENTIAL, count]),
  };
}

/** Restores the newest backup, checks a table's pages before any replay, and starts the copy. */
async function restoreChecking(
  site: Site,
  table: string,
  options: { database?: string; args?: string[] } = {},
) {
  const copy = await site.restoreFiles(...(options.args ?? []));
  await site.expectSamePages(copy, table, options.database);
  return recover(copy);
}

async function pathOf(site: Site, table: string) {
  return join(
    site.cluster.pgdata,
    await site.cluster.value(`SELECT pg_relation_filepath('${table}')`),
  );
}

/** Waits until no file is so fresh that the next INCR would read it regardless of its times. */
async function letFilesAge(site: Site) {
  await site.sql('CHECKPOINT');
  const newest = Math.max(
    ...filesUnder(join(site.cluster.pgdata, 'base')).map((path) => statSync(path).ctimeMs),
  );
  await waitFor('the files to age', () => Date.now() > newest + 3100);
}

it('carries the all-visible flag that VACUUM sets without a new LSN', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1000));
  await site.backUp('full');
  await site.sql('VACUUM t');
  await site.backUp('incremental');

  const copy = await restoreChecking(site, 't');
  await copy.sql('DELETE FROM t WHERE id > 500');
  expect(await countsByScan(copy)).toEqual({ indexOnly: '500', sequential: '500' });
});

it('carries cleared visibility bits and the free space map', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 1000), 'VACUUM t');
  await site.backUp('full');
  await site.sql('DELETE FROM t WHERE id > 500');
  await site.backUp('incremental');

  expect(await countsByScan(await restoreChecking(site, 't'))).toEqual({
    indexOnly: '500',
    sequential: '500',
  });
});

it('keeps the page hole, where the visibility map lives', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 5000), 'VACUUM t');
  await site.backUp('full');

  const copy = await restoreChecking(site, 't');
  const plan = await copy.sql([
    ...INDEX_ONLY,
    'EXPLAIN ANALYZE SELECT count(id) FROM t WHERE id > 0',
  ]);
  expect(JSON.stringify(plan)).toContain('Heap Fetches: 0');
});

it('sees a database that was made again by file copy, with the same OID and file names', async () => {
  const site = await Site.create({ initdb: [] });
  await site.sql('CREATE DATABASE model');
  await site.cluster.sql(createTable('t', 2000), 'model');
  const create = 'CREATE DATABASE d TEMPLATE model STRATEGY FILE_COPY OID 50000';
  await site.sql(create);
  // The same names and sizes as in the template, with other content and newer LSNs.
  await site.cluster.sql('DELETE FROM t WHERE id % 2 = 0', 'd');
  await letFilesAge(site);
  await site.backUp('full');

  await site.sql('DROP DATABASE d', create);
  await site.backUp('incremental');

  const copy = await restoreChecking(site, 't', { database: 'd' });
  expect(await copy.value('SELECT count(*) FROM t', 'd')).toBe('2000');
});

it('follows a database to another tablespace and back', async () => {
  const site = await Site.create({ initdb: [] });
  const location = await site.sandbox.directory('ts');
  await site.sql(`CREATE TABLESPACE ts LOCATION '${location}'`, 'CREATE DATABASE d OID 50000');
  await site.cluster.sql(createTable('t', 2000), 'd');
  await site.backUp('full');

  for (const [i, tablespace] of ['ts', 'pg_default'].entries()) {
    await site.sql(`ALTER DATABASE d SET TABLESPACE ${tablespace}`);
    await site.cluster.sql(`DELETE FROM t WHERE id % ${i + 2} = 0`, 'd');
    await site.backUp('incremental');

    const moved = site.sandbox.path(`moved-${i}`);
    const copy = await restoreChecking(site, 't', {
      database: 'd',
      args: [`--tablespace-mapping=${location}=${moved}`],
    });
    expect(await rowsOf(copy, 't', 'd')).toBe(await rowsOf(site.cluster, 't', 'd'));
    expect(filesUnder(tablespace === 'ts' ? join(copy.pgdata, 'base', '50000') : moved)).toEqual(
      [],
    );
  }
});

it("records zero pages, so that the parent's rows do not resurface", async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 5000));
  await site.backUp('full');
  const path = await pathOf(site, 't');
  const { size } = statSync(path);

  await site.sql('DELETE FROM t WHERE id > 100', 'VACUUM t');
  await site.cluster.stop();
  expect(statSync(path).size).toBeLessThan(size);
  appendFileSync(path, Buffer.alloc(size - statSync(path).size));
  await site.cluster.start();
  await site.backUp('incremental');

  expect(await countsByScan(await restoreChecking(site, 't'))).toEqual({
    indexOnly: '100',
    sequential: '100',
  });
});

it('restores each step of a truncation and a refill', async () => {
  const site = await Site.create();
  const points: Array<[{ id: string }, string]> = [];
  const backUp = async (mode: string) =>
    points.push([await site.backUp(mode), await rowsOf(site.cluster, 't')]);

  await site.sql(createTable('t', 10_000));
  await backUp('full');
  await site.sql('DELETE FROM t WHERE id > 1000', 'VACUUM t');
  await backUp('incremental');
  await site.sql(insertRows('t', 20_001, 25_000));
  await backUp('incremental');

  for (const [backup, rows] of points) {
    expect(await rowsOf(await site.restoreBackup(backup), 't')).toBe(rows);
  }
  await amcheck(await restoreChecking(site, 't'));
});

it('keeps only the init fork of an unlogged table, through changes either way', async () => {
  const site = await Site.create();
  await site.sql(
    createTable('now_logged', 1000),
    'ALTER TABLE now_logged SET UNLOGGED',
    createTable('now_unlogged', 1000),
  );
  await site.backUp('full');
  await site.sql('ALTER TABLE now_logged SET LOGGED', 'ALTER TABLE now_unlogged SET UNLOGGED');
  await site.backUp('incremental');

  const copy = await site.restoreFiles();
  const heap = (await pathOf(site, 'now_unlogged')).replace(site.cluster.pgdata, copy.pgdata);
  expect(filesUnder(copy.pgdata).filter((path) => path.startsWith(heap))).toEqual([`${heap}_init`]);

  await recover(copy);
  expect(await rowsOf(copy, 'now_logged')).toBe(await rowsOf(site.cluster, 'now_logged'));
  expect(
    await copy.value([insertRows('now_unlogged', 1, 3), 'SELECT count(*) FROM now_unlogged']),
  ).toBe('3');
});

it.skipIf(!inject('parts').debianBin)(
  'takes a FULL after data checksums were turned on',
  async () => {
    const pgBin = inject('parts').debianBin!;
    const site = await Site.create({ pgBin });
    await site.sql(createTable('t', 5000));
    await site.backUp('full');

    await site.cluster.stop();
    await runProgram(
      join(pgBin, 'pg_checksums'),
      ['--enable', '--no-sync', '-D', site.cluster.pgdata],
      site.sandbox,
    );
    await site.cluster.start();
    expect(await site.backUp('incremental')).toMatchObject({ mode: 'full', parentId: null });

    const copy = await site.restoreCopy();
    expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
    await copy.stop();
    expect(
      await runProgram(join(pgBin, 'pg_checksums'), ['--check', '-D', copy.pgdata], site.sandbox),
    ).toMatch(/Bad checksums: +0/);
  },
);

it('skips unchanged files unread, but not one whose mtime was set back', async () => {
  const site = await Site.create();
  await site.sql("CREATE TABLE t AS SELECT text 'before' AS note", createTable('still', 50_000));
  await letFilesAge(site);
  const full = await site.backUp('full');
  const path = await pathOf(site, 't');

  await site.cluster.stop();
  const times = site.sandbox.path('times');
  execFileSync('touch', ['-r', path, times]);
  writeFileSync(path, readFileSync(path, 'latin1').replace('before', 'after!'), 'latin1');
  execFileSync('touch', ['-r', times, path]);
  await site.cluster.start();

  const incremental = await site.backUp('incremental');
  expect(incremental.readDataBytes).toBeLessThan(full.readDataBytes / 10);
  expect(await (await restoreChecking(site, 'still')).value('SELECT note FROM t')).toBe('after!');

  const rescanned = await site.backUp('incremental', '--rescan');
  expect(rescanned.readDataBytes).toBe(rescanned.clusterBytes);
  expect(rescanned.storedBytes).toBeLessThan(full.storedBytes / 10);
});

it('carries commit records, whose file names are numbers too', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.backUp('full');

  for (const id of [11, 12]) {
    await site.sql(insertRows('t', id, id), 'BEGIN', insertRows('t', 100, 110), 'ROLLBACK');
    await site.backUp('incremental');
  }
  expect(await countsByScan(await site.restoreCopy())).toEqual({
    indexOnly: '12',
    sequential: '12',
  });
});

it('builds only on a validated chain that is whole', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 10));
  await site.refuses(['backup', '-b', 'incremental'], 'NO_PARENT_BACKUP', 10);
  await site.refuses(['backup', '-b', 'archive'], 'NO_PARENT_BACKUP', 10);

  const older = await site.json('backup', '-b', 'full');
  expect(await site.refuses(['backup', '-b', 'incremental'], 'NO_PARENT_BACKUP', 10)).toMatch(
    /pgmuster validate/,
  );
  const newer = await site.backUp('full');
  await site.json('validate');
  await site.backUp('incremental');

  execFileSync('rm', ['-r', join(site.repository, 'backups', newer.id)]);
  await site.refuses(['backup', '-b', 'incremental'], 'BACKUP_CORRUPT', 22);
  await site.sql(insertRows('t', 11, 20));
  const incremental = await site.backUp('incremental');
  expect(incremental.parentId).toBe(older.id);
  expect(await rowsOf(await site.restoreBackup(incremental), 't')).toBe(
    await rowsOf(site.cluster, 't'),
  );
});
