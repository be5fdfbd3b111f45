import { readFileSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { flipByte } from '../support/faults.js';
import { Site, createTable, insertRows, rowsOf } from '../support/site.js';

async function listed(site: Site, ...args: string[]) {
  const events = await site.json('events', ...args);
  return events
    .map(({ kind, database, table, name, rows, atLeast }) =>
      [kind, database, table, name, rows, atLeast && '+'].filter(Boolean).join(' '),
    )
    .toReversed();
}

it('names things as they were, in any encoding, filters, and needs no server', async () => {
  const site = await Site.create({ initdb: [] });
  await site.sql(
    createTable('t', 3000),
    `CREATE DATABASE old ENCODING 'WIN1251' LOCALE 'C' TEMPLATE template0`,
  );
  await site.cluster.sql(createTable('заказы', 10), 'old');
  await site.backUp('full');

  await site.sql(
    'CREATE DATABASE copied TEMPLATE old STRATEGY FILE_COPY',
    'CREATE DATABASE logged TEMPLATE old',
    `CREATE TABLE p (id int, day int) PARTITION BY LIST (day); CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
     CREATE TABLE p2 PARTITION OF p FOR VALUES IN (2); INSERT INTO p SELECT n, 1 FROM generate_series(1, 1200) n`,
    'UPDATE p SET day = 2',
    'TRUNCATE p2',
    'VACUUM FULL t',
    'DELETE FROM t WHERE id <= 5',
    `SELECT pg_create_restore_point('before the change')`,
  );
  const middle = await site.cluster.now();
  await site.sql(
    `TRUNCATE t; ${insertRows('t', 1, 1500)}; ALTER TABLE t RENAME TO u; DELETE FROM u`,
    'ALTER DATABASE logged RENAME TO renamed',
  );
  for (const database of ['copied', 'renamed']) {
    await site.cluster.sql('DROP TABLE заказы', database);
  }
  await site.sql('DROP DATABASE old');

  const all = [
    'update postgres public.p1 1200',
    'truncate postgres public.p2',
    'rewrite postgres public.t',
    'restore-point before the change',
    'truncate postgres public.t',
    'delete postgres public.t 1500',
    'drop-table copied public."заказы"',
    'drop-table renamed public."заказы"',
    'drop-database old',
  ];
  expect(await listed(site)).toEqual(all);
  expect(await listed(site, '--since', middle)).toEqual(all.slice(4));
  expect(await listed(site, '--since', '1h', '--until', middle)).toEqual(all.slice(0, 4));
  expect(await listed(site, '--table', 'P')).toEqual(all.slice(0, 2));
  expect(await listed(site, '--min-rows', '5', '--table', 'public.t')).toContain(
    'delete postgres public.t 5',
  );
  expect((await site.run('events', '-d', 'copied')).stdout).toMatch(
    /^TIME +EVENT +DATABASE +TABLE +ROWS +XID +LSN\n.* drop-table +copied +public."заказы" +- +\d+ +0\/\w+\n$/,
  );
  await site.refuses(['events', '--since', '1h', '--until', '2h'], 'INVALID_ARGUMENT', 12);

  await site.backUp('archive');
  await site.destroy();
  expect(await listed(site)).toEqual(all);
});

it('reads only new WAL the second time, from a sealed index that may be lost or damaged', async () => {
  const site = await Site.create({
    init: ['--encrypt'],
    env: { PGMUSTER_PASSPHRASE: 'open sesame, please' },
  });
  await site.sql(createTable('t', 40_000));
  await site.backUp('full');
  await site.sql(createTable('very_secret', 1), 'DROP TABLE very_secret');
  const early = await site.archiveWal();

  // It is open at the first look, so the index must carry its count.
  await using long = await site.cluster.connect();
  await long.query('BEGIN; DELETE FROM t WHERE id <= 50');
  await site.sql('UPDATE t SET note = note WHERE id > 20000');
  await site.backUp('archive');
  const first = ['drop-table postgres public.very_secret', 'update postgres public.t 20000'];
  expect(await listed(site)).toEqual(first);

  await long.query('DELETE FROM t WHERE id <= 1020; COMMIT');
  const all = [...first, 'delete postgres public.t 1020'];
  const index = join(site.repository, 'events', readdirSync(join(site.repository, 'events'))[0]);
  expect(readFileSync(index)[13], 'its chunks are encrypted').toBe(1);
  site.emptyArchive();
  const rot = () => flipByte(site.storedSegment(early), 300);
  rot();
  expect(await listed(site)).toEqual(all);
  rot();

  flipByte(index, 100);
  expect(await listed(site)).toEqual(all);
  rmSync(index);
  expect(await listed(site)).toEqual(all);
});

it('counts a transaction that spans a backup, says where WAL is missing, and leaves abandoned work out', async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 9000), createTable('u', 10), createTable('v', 10));
  const oldest = await site.backUp('full');
  await using long = await site.cluster.connect();
  await long.query('BEGIN; DELETE FROM t WHERE id <= 1500');
  const lost = await site.archiveWal();
  await site.backUp('full');
  const since = await site.cluster.now();
  await long.query('DELETE FROM t WHERE id <= 2600; COMMIT');
  await long.end();
  expect(await listed(site, '--since', since)).toEqual(['delete postgres public.t 2600']);

  const rows = await rowsOf(site.cluster, 'u');
  await site.sql('DROP TABLE u');
  const [{ xid }] = await site.json('events');
  await site.restoreInPlace('--before', String(xid));
  expect(await rowsOf(site.cluster, 'u')).toBe(rows);
  await site.sql('TRUNCATE v');
  expect(await site.json('events')).toMatchObject([
    { kind: 'truncate', timeline: 2 },
    { kind: 'delete', timeline: 1, rows: 2600 },
  ]);

  await site.backUp('archive');
  site.emptyArchive();
  renameSync(site.storedSegment(lost), site.sandbox.path('main', oldest.id));
  expect((await site.run('events')).stderr).toContain(`the WAL segment ${lost} is missing`);
  expect(await listed(site)).toEqual([
    'delete postgres public.t 1100 +',
    'truncate postgres public.v',
  ]);
});
