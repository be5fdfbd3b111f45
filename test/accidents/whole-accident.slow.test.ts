import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { flipByte } from '../support/faults.js';
import { agentFile, startFleet } from '../support/fleet.js';
import { Site, createTable, insertRows } from '../support/site.js';

const { debianBin } = inject('parts');

const shown = (events) =>
  events
    .map(({ kind, table, name, rows, tableRows }) =>
      [kind, table, name, rows, tableRows && `of ${tableRows}`].filter(Boolean).join(' '),
    )
    .toReversed();

const SHOP = `CREATE TABLE customers (id int PRIMARY KEY, "E-Mail" text, gone int);
  CREATE TABLE orders (id int PRIMARY KEY, customer int REFERENCES customers ON DELETE CASCADE);
  CREATE TABLE audit (what text); CREATE INDEX ON orders (customer);
  INSERT INTO customers SELECT generate_series(1, 100);
  INSERT INTO orders SELECT n, n % 10 + 1 FROM generate_series(1, 6000) n`;

it('lists all tables of an accident, dropped columns and schemas, and small tables, from its index too', async () => {
  const site = await Site.create();
  await site.sql(
    SHOP,
    createTable('plans', 12),
    createTable('grows', 10),
    createTable('packed', 30),
  );
  await site.sql('CREATE SCHEMA empty', 'CREATE SCHEMA "Sales"', 'CREATE TABLE "Sales".t (id int)');
  await site.backUp('full');

  await site.sql(
    `DELETE FROM customers WHERE id <= 2; INSERT INTO audit VALUES ('x')`,
    `UPDATE plans SET note = 'free'`,
    'DELETE FROM plans WHERE id <= 6',
    // What was all of the table in the backup is a part of it by now.
    ...[11, 21, 31].map((id) => insertRows('grows', id, id + 9)),
    `BEGIN; ${insertRows('grows', 100, 200)}; ROLLBACK`,
    `UPDATE grows SET note = '' WHERE id <= 10`,
    `UPDATE grows SET note = ''`,
    insertRows('grows', 41, 70),
    createTable('young', 20),
    'DELETE FROM young WHERE id > 1',
    'VACUUM FULL packed',
    'VACUUM FULL pg_attribute',
    'VACUUM FULL pg_namespace',
    'ALTER TABLE customers DROP "E-Mail", DROP gone',
    `CREATE TABLE p (id int, note text) PARTITION BY HASH (id);
     CREATE TABLE p0 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 0);
     CREATE TABLE p1 PARTITION OF p FOR VALUES WITH (MODULUS 2, REMAINDER 1)`,
    'BEGIN; ALTER TABLE p DROP note; DROP SCHEMA empty; ROLLBACK',
    'ALTER TABLE p RENAME note TO remark',
    'ALTER TABLE p DROP remark',
    'DROP SCHEMA empty',
    'DROP SCHEMA "Sales" CASCADE',
    `CREATE TEMP TABLE scrap AS SELECT n, n AS m FROM generate_series(1, 2000) n`,
    `CREATE TABLE filled AS SELECT generate_series(1, 2000) n; UPDATE filled SET n = 0`,
  );
  const early = await site.archiveWal();
  const all = [
    'delete public.customers 2',
    'delete public.orders 1200',
    'update public.plans 12 of 12',
    'update public.grows 40 of 40',
    'delete public.young 19 of 20',
    'rewrite public.packed',
    'drop-column public.customers "E-Mail"',
    'drop-column public.customers gone',
    'drop-column public.p remark',
    'drop-schema empty',
    'drop-table "Sales".t',
    'drop-schema "Sales"',
  ];
  const events = await site.json('events');
  expect(shown(events)).toEqual(all);

  const xid = String(events.at(-1).xid);
  await site.json(
    'rescue',
    '-d',
    'postgres',
    '--table',
    'orders',
    '--before',
    xid,
    '--into',
    'saved',
  );
  await site.sql('DELETE FROM saved.orders', 'DROP SCHEMA saved CASCADE');
  await site.backUp('archive');
  expect(shown(await site.json('events'))).toEqual(all);
  expect(shown(await site.json('events', '--table', 'saved.orders'))).toEqual([
    'delete saved.orders 6000 of 6000',
    'drop-table saved.orders',
  ]);

  expect(shown(await site.json('events', '--xid', xid))).toEqual([
    ...all.slice(0, 2),
    'insert public.audit 1',
  ]);
  expect(shown(await site.json('events', '--table', 'customers'))).toEqual([
    all[0],
    all[6],
    all[7],
  ]);
  expect(shown(await site.json('events', '--min-rows', '5000'))).toEqual(all.slice(5));
  expect((await site.run('events')).stdout).toMatch(/ drop-column +postgres +public.p.remark +- /);
  expect((await site.run('events', '--by', 'transaction')).stdout).toMatch(
    new RegExp(` ${xid} +postgres +2 +1202 +delete public.orders and 1 more\\n$`),
  );
  await site.refuses(['events', '--xid', xid, '--since', '1h'], 'INVALID_ARGUMENT', 12);
  await site.refuses(['events', '--xid', '99999'], 'NOT_AT_TARGET', 21);

  // The sizes of tables go on from the index, which must be in use if this segment is not missed.
  site.emptyArchive();
  flipByte(site.storedSegment(early), 300);
  await site.sql(
    `UPDATE grows SET note = '' WHERE id <= 40`,
    'DELETE FROM grows',
    'DELETE FROM packed',
  );
  expect(shown(await site.json('events'))).toEqual([
    ...all,
    'delete public.grows 70 of 70',
    'delete public.packed 30 of 30',
  ]);
});

it('names the dropped column from the backup where WAL has no whole pages', async () => {
  const site = await Site.create();
  await site.sql(SHOP, 'ALTER SYSTEM SET full_page_writes = off', 'SELECT pg_reload_conf()');
  await site.backUp('full');
  await site.sql('CHECKPOINT', 'ALTER TABLE customers DROP gone');
  expect(shown(await site.json('events'))).toEqual(['drop-column public.customers gone']);
});

it.skipIf(!debianBin)(
  'is quiet on pgbench, and shows a storm of small deletes amid it',
  async () => {
    const site = await Site.create();
    const pgbench = (...args: string[]) =>
      execFileSync(
        join(debianBin!, 'pgbench'),
        [...args, '-h', '127.0.0.1', '-p', String(site.cluster.port), '-U', 'postgres', 'postgres'],
        { stdio: 'pipe' },
      );
    pgbench('-i');
    await site.sql(SHOP);
    await site.backUp('full');

    pgbench('-n', '-t', '500');
    await site.sql('DELETE FROM orders WHERE id = 6000');
    const since = await site.cluster.now();
    await site.sql(
      `DO $$ BEGIN FOR n IN 1..400 LOOP DELETE FROM orders WHERE id IN (n, n + 400); COMMIT; END LOOP; END $$`,
    );
    pgbench('-n', '-t', '500');
    expect(await site.json('events')).toEqual([]);

    const totals = await site.json('events', '--by', 'table');
    expect(
      totals
        .map(({ table, kind, rows, transactions }) => `${table} ${kind} ${rows} ${transactions}`)
        .sort(),
    ).toEqual([
      'public.orders delete 801 401',
      'public.pgbench_accounts update 1000 1000',
      'public.pgbench_branches update 1000 1000',
      'public.pgbench_history insert 1000 1000',
      'public.pgbench_tellers update 1000 1000',
    ]);

    // Whether it counts as a storm depends on the machine's pace, which the tests of the totals fix.
    const narrowed = ['events', '--by', 'table', '--table', 'orders'];
    const [total] = await site.json(...narrowed, '--since', since);
    expect(total).toMatchObject({ rows: 800, transactions: 400 });
    expect(
      await site.json(...narrowed, '--since', total.since, '--until', total.until),
    ).toMatchObject([{ rows: 800 }]);
    expect((await site.run(...narrowed)).stdout).toMatch(
      /\n {2}pgmuster revert -d postgres --since \S+Z --until \S+Z --table public.orders --kind delete\n$/,
    );
  },
);

it('pages through all events in the API, and answers by id and with totals', async () => {
  const site = await Site.create();
  const fleet = await startFleet(site.sandbox, 'PostgreSQL');
  await site.sandbox.directory('restores');
  await fleet.startAgent('db-1', agentFile(site, 'shop'));
  await site.sql(SHOP);
  await fleet.run('shop/backups', { mode: 'full' });
  await site.sql(
    'DELETE FROM customers WHERE id <= 2',
    'DELETE FROM customers WHERE id <= 4',
    'TRUNCATE audit',
  );
  const all = await site.json('events');
  const get = (query: string) => fleet.get(`/v1/clusters/shop/events?${query}`);

  const first = await get('limit=2');
  await site.sql('DROP TABLE audit');
  const second = await get(`limit=2&cursor=${first.nextCursor}`);
  const third = await get(`limit=2&cursor=${second.nextCursor}`);
  expect([first, second, third].flatMap(({ items }) => items)).toEqual(all);
  expect([first.older, third.older, third.nextCursor]).toEqual([3, 0, null]);

  expect((await get(`xid=${all[1].xid}`)).items).toEqual(all.slice(1, 3));
  expect((await get('by=transaction')).transactions).toEqual(
    await site.json('events', '--by', 'transaction'),
  );
  expect(await get('by=table&limit=1')).toMatchObject({
    items: [],
    tables: [{ table: 'public.orders', rows: 2400, transactions: 2 }],
    older: 1,
  });
  for (const query of ['xid=soon', 'xid=5&since=1h', 'by=day', 'cursor=7', 'limit=1001']) {
    expect((await fleet.request('GET', `/v1/clusters/shop/events?${query}`)).status, query).toBe(
      400,
    );
  }
});
