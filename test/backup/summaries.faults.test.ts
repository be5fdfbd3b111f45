import { appendFileSync } from 'node:fs';
import { join } from 'node:path';

import fc from 'fast-check';
import { expect } from 'vitest';

import type { Cluster } from '../../sandbox/cluster.js';
import { snapshot } from '../support/faults.js';
import { it } from '../support/share.js';
import { Site, amcheck, createTable, insertRows, recover, rowsOf } from '../support/site.js';
import { SUMMARIZING } from '../support/summaries.js';

async function summaryBackup(site: Site) {
  const { stdout, stderr } = await site.run('backup', '-b', 'incremental', '--json');
  expect(stderr).toMatch('reading only the pages that the WAL summaries name');
  await site.json('validate');
  return JSON.parse(stdout);
}

const filesOf = (site: Site, { id }: { id: string }, ...args: string[]) =>
  site.restoreFiles('--from-backup', id, '--recovery-target=immediate', ...args);

const countByIndex = (cluster: Cluster, table: string) =>
  cluster.value([
    'SET enable_seqscan = off',
    'SET enable_bitmapscan = off',
    `SELECT count(id) FROM ${table}`,
  ]);

const TABLES = ['a', 'b', 'c'];
const CHANGES: Array<(table: string, n: number) => string[]> = [
  (t, n) => [`${insertRows(t, n, n + 3000)} ON CONFLICT DO NOTHING`],
  (t, n) => [`UPDATE ${t} SET note = note || 'x' WHERE id % 997 = ${n % 997}`],
  (t, n) => [`DELETE FROM ${t} WHERE id % 1499 = ${n % 1499}`],
  (t, n) => [`DELETE FROM ${t} WHERE id > ${n}`, `VACUUM ${t}`],
  (t, n) => ['BEGIN', insertRows(t, -n - 500, -n - 1), 'ROLLBACK'],
  (t, n) => [`SELECT FROM ${t} WHERE id = ${n} FOR UPDATE`],
  (t) => [`VACUUM ${t}`],
  (t) => [`VACUUM FREEZE ${t}`],
  (t) => [`VACUUM FULL ${t}`],
  (t) => [`REINDEX TABLE ${t}`],
  (t, n) => [`TRUNCATE ${t}`, insertRows(t, 1, n)],
  (t, n) => [`DROP TABLE ${t}`, createTable(t, n)],
  (t, n) => [`ALTER TABLE ${t} SET TABLESPACE ${n % 2 ? 'ts' : 'pg_default'}`],
  (t) => [
    `ALTER TABLE ${t} SET UNLOGGED`,
    `DELETE FROM ${t} WHERE id < 9`,
    `ALTER TABLE ${t} SET LOGGED`,
  ],
  () => ['CHECKPOINT'],
];

it.each([
  [1, ['--data-checksums']],
  [2, undefined],
])(
  'matches a scanned incremental under random changes (seed %i, initdb %j)',
  async (seed, initdb) => {
    const site = await Site.create({ settings: SUMMARIZING, initdb });
    const location = await site.sandbox.directory('ts');
    await site.sql(
      `CREATE TABLESPACE ts LOCATION '${location}'`,
      ...TABLES.map((table) => createTable(table, 10_000)),
    );
    const scanning = new Site(site.sandbox, site.cluster, site.sandbox.path('scanning'));
    await scanning.json('init');
    for (const one of [scanning, site]) await one.backUp('full');

    const change = fc.tuple(
      fc.constantFrom(...CHANGES),
      fc.constantFrom(...TABLES),
      fc.integer({ min: 1, max: 12_000 }),
    );
    const rounds = fc.sample(fc.array(change, { minLength: 10, maxLength: 10 }), {
      seed,
      numRuns: 4,
      unbiased: true,
    });

    for (const [number, round] of rounds.entries()) {
      for (const [statements, table, n] of round) await site.sql(...statements(table, n));
      const rows = await Promise.all(TABLES.map((table) => rowsOf(site.cluster, table)));
      const backups = [await scanning.backUp('incremental', '--rescan'), await summaryBackup(site)];

      const copies = [];
      for (const [i, one] of [scanning, site].entries()) {
        const moved = site.sandbox.path(`ts-${number}-${i}`);
        const copy = await site.restoreFiles(
          `--backup-path=${one.repository}`,
          `--from-backup=${backups[i].id}`,
          '--recovery-target=immediate',
          `--tablespace-mapping=${location}=${moved}`,
        );
        copies.push({ copy, files: [snapshot(join(copy.pgdata, 'base')), snapshot(moved)] });
      }
      // Without checksums, hint bits reach neither the WAL nor a summary.
      if (initdb) expect(copies[1].files).toEqual(copies[0].files);

      const copy = await recover(copies[1].copy);
      for (const [i, table] of TABLES.entries()) {
        expect(await rowsOf(copy, table)).toBe(rows[i]);
        expect(await countByIndex(copy, table)).toBe(rows[i].split(' ')[0]);
      }
      await amcheck(copy);
      await copy.stop('immediate');
    }
  },
);

it('follows maps, truncations, zero pages and a database that was copied again', async () => {
  const site = await Site.create({ settings: SUMMARIZING, initdb: ['--data-checksums'] });
  const { cluster } = site;
  const makeCopy = 'CREATE DATABASE copied OID 50000 TEMPLATE source STRATEGY FILE_COPY';
  await site.sql(
    ...['mapped', 'cut', 'refilled', 'zeroed'].map((table) => createTable(table, 20_000)),
    'VACUUM FREEZE',
    'CREATE DATABASE source',
  );
  await cluster.sql(createTable('t', 1000), 'source');
  await site.sql(makeCopy);
  await cluster.sql(`UPDATE t SET note = 'only in the first copy'`, 'copied');
  await site.backUp('full');

  await site.sql(
    'DELETE FROM mapped WHERE id % 1000 = 0',
    ...['cut', 'refilled', 'zeroed'].map((table) => `DELETE FROM ${table} WHERE id > 5000`),
    'VACUUM cut, refilled, zeroed',
    'CHECKPOINT',
    insertRows('refilled', 30_001, 40_000),
    'DROP DATABASE copied',
    makeCopy,
  );
  const zeroed = await cluster.value(`SELECT pg_relation_filepath('zeroed')`);
  await cluster.stop();
  appendFileSync(join(cluster.pgdata, zeroed), Buffer.alloc(200 * 8192));
  await cluster.start();

  const copy = await filesOf(site, await summaryBackup(site));
  for (const table of ['mapped', 'cut', 'refilled', 'zeroed']) {
    await site.expectSamePages(copy, table);
  }
  await recover(copy);
  expect(await countByIndex(copy, 'mapped')).toBe('19980');
  expect(await rowsOf(copy, 't', 'copied')).toBe(await rowsOf(cluster, 't', 'source'));
});

it('goes on after a promotion between a truncation and an extension', async () => {
  const site = await Site.create({ settings: SUMMARIZING });
  await site.sql(createTable('t', 20_000));
  await site.backUp('full');
  await site.sql('DELETE FROM t WHERE id > 1000', 'VACUUM t');
  await site.restoreInPlace();
  await site.sql(insertRows('t', 30_001, 40_000));

  const across = await site.backUp('incremental');
  expect(await rowsOf(await site.restoreBackup(across), 't')).toBe(await rowsOf(site.cluster, 't'));
  await site.sql('DELETE FROM t WHERE id > 39000');
  const copy = await site.restoreBackup(await summaryBackup(site));
  expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
});
