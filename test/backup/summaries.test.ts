import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { flipByte } from '../support/faults.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';
import { SUMMARIZING, summariesOf } from '../support/summaries.js';

it('prints what pg_wal_summary_contents() returns, as pg_walsummary lays it out', async () => {
  const site = await Site.create({ settings: SUMMARIZING, initdb: [] });
  await site.sql(
    // More than 4,096 changed blocks are stored as a bitmap, and fewer as a list.
    `CREATE TABLE wide (id int, note char(900)) WITH (fillfactor = 10)`,
    `INSERT INTO wide SELECT n, '' FROM generate_series(1, 4200) AS n`,
    createTable('t', 3000),
    'CREATE UNLOGGED TABLE u (id int)',
    'CREATE DATABASE copied STRATEGY FILE_COPY',
    'DELETE FROM t WHERE id IN (2500, 1, 130, 700) OR id > 2600',
    'VACUUM t',
  );
  const files = await summariesOf(site);

  const expected = await site.sql(
    `SELECT format('TS %s, DB %s, REL %s, FORK %s: %s %s', reltablespace, reldatabase, relfilenode,
              (ARRAY['main', 'fsm', 'vm', 'init'])[relforknumber + 1],
              CASE WHEN is_limit_block THEN 'limit' ELSE 'block' END, relblocknumber) AS line
       FROM pg_available_wal_summaries(), pg_wal_summary_contents(tli, start_lsn, end_lsn)`,
  );
  const print = async (...args: string[]) =>
    (await site.start(['walsummary', ...args, ...files]).succeeded()).split('\n').slice(0, -1);

  const individual = await print('-i');
  expect(individual.toSorted()).toEqual(expected.map(({ line }) => String(line)).sort());
  expect(individual.join('\n')).toMatch(/REL 0, FORK main: limit 0/);

  const ranges = await print();
  expect(ranges.join('\n')).toMatch(/FORK main: blocks 0\.\.4199$/m);
  const spelledOut = ranges.flatMap((line) => {
    const [, label, first, last] = /^(.*): blocks (\d+)\.\.(\d+)$/.exec(line) ?? [];
    if (!label) return line;
    return Array.from({ length: +last - +first + 1 }, (_, i) => `${label}: block ${+first + i}`);
  });
  expect(spelledOut).toEqual(individual);
  expect(await print('-q')).toEqual([]);
  expect(await site.json('walsummary', ...files)).toContainEqual(
    expect.objectContaining({ fork: 'main', limit: 0, blocks: [[0, 4199]] }),
  );

  const damaged = site.sandbox.path('damaged.summary');
  for (const length of [0, 40, -1]) {
    writeFileSync(damaged, readFileSync(files.at(-1)!).subarray(0, length));
    await site.refuses(['walsummary', '-q', damaged], 'CORRUPT_DATA', 22);
  }
});

it('reads only the changed pages, and scans with a reason when the summaries fall short', async () => {
  const site = await Site.create({ settings: SUMMARIZING });
  await site.sql(createTable('t', 100_000), 'VACUUM FREEZE');
  const size = Number(await site.cluster.value(`SELECT pg_relation_size('t')`));
  await site.backUp('full');

  let id = 0;
  const incremental = async (spoil: (newest: string) => void, ...args: string[]) => {
    await site.sql(`UPDATE t SET note = 'new' WHERE id = ${(id += 10_000)}`);
    const newest = (await summariesOf(site)).at(-1)!;
    await site.sql('SELECT txid_current()', 'CHECKPOINT');
    spoil(newest);
    const { stdout, stderr } = await site.run('backup', '-b', 'incremental', '--json', ...args);
    await site.json('validate');
    return { stderr, ...JSON.parse(stdout) };
  };

  // The files of a new cluster are too young to be passed over by their times.
  const quick = await incremental(() => {});
  expect(quick.stderr).toMatch('reading only the pages that the WAL summaries name');
  expect(quick.readDataBytes).toBeLessThan(size / 2);

  for (const [spoil, reason, ...args] of [
    [rmSync, /NOTICE: scanning the files, because no summary covers the WAL from \w+\/\w+ to /],
    [flipByte, /NOTICE: scanning the files, because the WAL summary .* fails its checksum/],
    [() => {}, /^(?![^]*summaries)/, '--rescan'],
  ] as const) {
    const scanned = await incremental((path) => void spoil(path), ...args);
    expect(scanned.stderr).toMatch(reason);
    expect(scanned.readDataBytes).toBeGreaterThan(size);
  }

  // Nothing summarizes the WAL that is written while the setting is off.
  const summarize = (value: string) =>
    site.sql(`ALTER SYSTEM SET summarize_wal = ${value}`, 'SELECT pg_reload_conf()');
  await summarize('off');
  await site.cluster.waitUntil('(pg_get_wal_summarizer_state()).summarizer_pid IS NULL');
  await site.sql(insertRows('t', 100_001, 100_100));
  const folder = join(site.cluster.pgdata, 'pg_wal', 'summaries');
  for (const name of readdirSync(folder)) rmSync(join(folder, name));
  const last = await site.backUp('incremental');

  const copy = await site.restoreBackup(last);
  expect(await rowsOf(copy, 't')).toBe(await rowsOf(site.cluster, 't'));
});
