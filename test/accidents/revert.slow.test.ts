import { readFileSync, readdirSync, statSync } from 'node:fs';

import { expect, it } from 'vitest';

import { Shop, conflictsIn, playAwkwardTables } from '../support/reverts.js';
import { Site, expectError } from '../support/site.js';

const SHOP = `
  CREATE TABLE customers (id int PRIMARY KEY, mail text NOT NULL UNIQUE, tier text, visits int DEFAULT 0);
  CREATE TABLE orders (id int PRIMARY KEY, customer int NOT NULL REFERENCES customers ON DELETE CASCADE, low int, high int, CHECK (low <= high));
  CREATE TABLE audit (what text);
  INSERT INTO customers SELECT n, n || '@example.org', 'tier ' || n % 3 FROM generate_series(1, 20) n;
  INSERT INTO orders SELECT n, 1 + n % 20, 5, 10 FROM generate_series(1, 60) n;
  CREATE FUNCTION tell() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO public.audit VALUES (tg_op); RETURN NULL; END';
  CREATE TRIGGER tell AFTER INSERT OR DELETE ON customers FOR EACH ROW EXECUTE FUNCTION tell()`;

async function openShop() {
  const site = await Site.create();
  const shop = await Shop.open(site);
  await shop.sql(SHOP);
  await site.backUp('full');
  return { site, shop };
}

it('takes awkward tables back, once, and takes that back in turn', async () => {
  await playAwkwardTables(await Site.create());
});

it('previews without a write, keeps later writes, and refuses, skips or overwrites conflicts', async () => {
  const { site, shop } = await openShop();
  const xid = await shop.commit(`UPDATE customers SET tier = 'gold'`);
  await shop.sql(
    `UPDATE customers SET visits = 7 WHERE id < 4; UPDATE customers SET tier = 'chosen' WHERE id = 3;
     DELETE FROM customers WHERE id = 4; UPDATE customers SET tier = 'tier 2' WHERE id = 5`,
    'VACUUM FULL customers',
  );
  const places = `SELECT string_agg(ctid || xmax::text, '' ORDER BY id) FROM customers`;
  const untouched = await shop.value(places);

  const preview = await site.run(...shop.args(xid, '--dry-run'));
  expect(preview.stdout.replace(/\S+\.jsonl/, 'FILE')).toMatchInlineSnapshot(`
    "TABLE             INSERT  UPDATE  DELETE  UNCHANGED  CONFLICTS
    public.customers  0       17      0       1          2
    conflict:     public.customers: 1 row(s) changed again since
    conflict:     public.customers: 1 row(s) gone since
    conflicts:    FILE
    note:         in public.customers, the damaged columns that were written again are: tier

    TABLE             ROW   BEFORE       AFTER      NOW          CONFLICT
    public.customers  id=1  tier=tier 1  tier=gold  tier=gold    -
    public.customers  id=2  tier=tier 2  tier=gold  tier=gold    -
    public.customers  id=6  tier=tier 0  tier=gold  tier=gold    -
    public.customers  id=3  tier=tier 0  tier=gold  tier=chosen  changed
    public.customers  id=4  tier=tier 1  tier=gold  no row       gone
    This is a preview. Nothing was written. Conflicts refuse the revert, unless --on-conflict is skip or overwrite.
    "
  `);
  expectError(
    await site.run(...shop.args(xid, '--json', '--on-conflict=skip')),
    'CONFIRMATION_REQUIRED',
    12,
  );
  expect(await shop.value(places)).toBe(untouched);

  const refused = await site.run(...shop.args(xid, '--yes', '--json'));
  expectError(refused, 'REVERT_CONFLICT', 21);
  expect(await shop.value(`SELECT count(*) FROM customers WHERE tier = 'gold'`)).toBe('17');
  const { facts } = JSON.parse(refused.stdout);
  expect(statSync(facts.conflictsFile).mode & 0o777).toBe(0o600);
  expect(conflictsIn(facts)).toMatchObject([
    {
      key: { id: '3' },
      conflict: 'changed',
      before: { tier: 'tier 0' },
      after: { tier: 'gold' },
      now: { tier: 'chosen', visits: '7' },
    },
    { key: { id: '4' }, conflict: 'gone', now: null },
  ]);

  const tiers = `SELECT string_agg(tier || '/' || visits, ', ' ORDER BY id) FROM customers WHERE id < 7`;
  expect((await shop.revert(xid, '--on-conflict=skip')).tables).toMatchObject([
    { updated: 17, unchanged: 1, conflicts: 2, overwritten: 0 },
  ]);
  expect(await shop.value(tiers)).toBe('tier 1/7, tier 2/7, chosen/7, tier 2/0, tier 0/0');

  // What is taken back stays the application's, even when it gets the accident's value again.
  await shop.sql(`UPDATE customers SET tier = 'gold' WHERE id = 1`);
  expect((await shop.revert(xid, '--on-conflict=overwrite')).tables).toMatchObject([
    { updated: 1, conflicts: 2, overwritten: 1 },
  ]);
  expect(await shop.value(tiers)).toBe('gold/7, tier 2/7, tier 0/7, tier 2/0, tier 0/0');
  expect(readdirSync(shop.scratch).filter((name) => !name.endsWith('.jsonl'))).toEqual([]);
});

it('brings a cascade back with no trigger fired, and leaves out what would break a constraint', async () => {
  const { shop } = await openShop();
  await shop.sql(
    'CREATE UNLOGGED TABLE carts (customer int REFERENCES customers ON DELETE CASCADE)',
  );
  const xid = await shop.commit(
    `DELETE FROM customers WHERE id <= 4; DELETE FROM orders WHERE customer = 5; UPDATE orders SET low = 0 WHERE customer = 6;
     INSERT INTO customers VALUES (30, 'a'), (31, 'b')`,
  );
  await shop.sql(
    `INSERT INTO customers VALUES (40, '1@example.org'), (2, 'somebody else'); DELETE FROM customers WHERE id = 5;
     UPDATE orders SET high = 1 WHERE id = 5; INSERT INTO orders VALUES (100, 30);
     ALTER TABLE customers RENAME tier TO level; ALTER TABLE customers ADD region text NOT NULL DEFAULT 'north';
     ALTER TABLE customers ALTER region DROP DEFAULT; ALTER TABLE orders RENAME TO purchases`,
  );
  const audit = await shop.rows('audit');

  const summary = await shop.revert(xid, '--on-conflict=skip', '--except-table=audit');
  expect(summary.tables).toMatchObject([
    {
      table: 'public.customers',
      inserted: 2,
      deleted: 1,
      causes: { 'key-taken': 2, 'has-children': 1 },
    },
    { table: 'public.purchases', inserted: 6, updated: 2, causes: { 'parent-gone': 9, check: 1 } },
  ]);
  expect(summary.notes).toEqual([
    expect.stringContaining('added since: region'),
    expect.stringContaining('public.carts is not taken back'),
  ]);
  expect(await shop.rows('audit')).toEqual(audit);
  expect(
    await shop.value(
      `SELECT string_agg(DISTINCT customer::text, ' ') FROM purchases WHERE customer < 6`,
    ),
  ).toBe('3 4');
  expect(await shop.value(`SELECT level || region FROM customers WHERE id = 3`)).toBe(
    'tier 0north',
  );
});

it('never gives a row that overwrites another the children of that one', async () => {
  const { shop } = await openShop();
  const xid = await shop.commit('TRUNCATE customers CASCADE');
  await shop.sql(
    `INSERT INTO customers VALUES (2, 'buys'), (3, 'only looks'); INSERT INTO orders VALUES (100, 2, NULL, NULL), (1, 2, 0, 0)`,
  );
  expect((await shop.revert(xid, '--on-conflict=overwrite')).tables).toMatchObject([
    { inserted: 18, overwritten: 1, causes: { 'has-children': 1, 'key-taken': 1 } },
    { inserted: 57, overwritten: 0, causes: { 'parent-gone': 3 } },
  ]);
  const buyers = `SELECT string_agg(mail || ' ' || o.id || coalesce('/' || low, ''), ', ' ORDER BY o.id) FROM customers c JOIN orders o ON customer = c.id WHERE c.id IN (2, 3)`;
  expect(await shop.value(buyers)).toBe(
    'buys 1/0, 3@example.org 2/5, 3@example.org 22/5, 3@example.org 42/5, buys 100',
  );
});

it('takes a span of small transactions back from among good ones, and several by their ids', async () => {
  const { site, shop } = await openShop();
  const since = await shop.value(`SELECT to_json(clock_timestamp()) #>> '{}'`);
  await shop.sql(
    ...Array.from({ length: 15 }, (_, i) => [
      `UPDATE customers SET visits = visits + 1 WHERE id = 20`,
      `DELETE FROM customers WHERE id = ${i + 1}; UPDATE customers SET tier = tier || '!' WHERE id = 20`,
      i === 5 ? 'VACUUM FULL orders' : i === 9 ? 'SELECT pg_switch_wal()' : 'VACUUM customers',
    ]).flat(),
  );
  await site.backUp('incremental');
  const span = [
    'revert',
    '-d',
    'postgres',
    '--since',
    since,
    '--table',
    'customers',
    '--yes',
    '--kind',
  ];
  expect(await site.json(...span, 'delete')).toMatchObject({
    outcome: 'reverted',
    transactions: 15,
  });
  const state = `SELECT (SELECT count(*) FROM orders) || ' ' || (SELECT count(*) FROM audit) || ' ' || tier || ' ' || visits FROM customers WHERE id = 20`;
  expect(await shop.value(state)).toBe('60 0 tier 2 15');
  expect(await site.json(...span, 'delete')).toMatchObject({ outcome: 'unchanged' });
  // The only inserts are those of the revert itself.
  await site.refuses([...span, 'insert'], 'NOT_AT_TARGET', 21);

  const before = await shop.rows('customers', 'orders');
  const xids = [
    await shop.commit('UPDATE orders SET id = id + 100'),
    await shop.commit('TRUNCATE customers CASCADE'),
  ];
  await shop.revert(xids.toReversed().join(','));
  expect(await shop.rows('customers', 'orders')).toEqual(before);
});

it('gives way to the application, and merges what that has written meanwhile', async () => {
  const { site, shop } = await openShop();
  const xid = await shop.commit(`UPDATE customers SET tier = 'gold' WHERE id > 1`);
  await using bystander = await site.cluster.connect();
  await bystander.query(
    'BEGIN; UPDATE customers SET visits = 1 WHERE id = 1; INSERT INTO orders VALUES (100, 2)',
  );
  await using writer = await site.cluster.connect();
  await writer.query('BEGIN; UPDATE customers SET visits = 9 WHERE id = 20');
  await shop.refuses(xid, /holds a lock in public.customers/, '--lock-timeout=1s');

  const reverting = shop.revert(xid, '--lock-timeout=2m');
  await site.cluster.waitUntil(`EXISTS (SELECT FROM pg_locks WHERE NOT granted)`);
  // The revert holds this row and waits for the writer's: a deadlock, which the writer must survive.
  await writer.query('UPDATE customers SET visits = 9 WHERE id = 2; COMMIT');
  expect((await reverting).tables).toMatchObject([{ updated: 19, conflicts: 0 }]);
  expect(await shop.value(`SELECT string_agg(tier, ', ') FROM customers WHERE visits = 9`)).toBe(
    'tier 2, tier 2',
  );
});

it('names the table and the cause of what it cannot prove, and writes nothing', async () => {
  const { site, shop } = await openShop();
  const other = await Site.create({ initdb: [] });
  const xid = await shop.commit('DELETE FROM customers WHERE id = 1');
  const rows = await shop.rows('customers');

  await shop.sql('ALTER TABLE customers ENABLE ALWAYS TRIGGER tell');
  await shop.refuses(xid, /public.customers .* the trigger tell/);
  await shop.sql(
    'ALTER TABLE customers ENABLE TRIGGER tell; ALTER TABLE orders ALTER low TYPE int USING low - 100',
  );
  await shop.refuses(xid, /public.orders .* low has been retyped/);
  await shop.refuses(await shop.commit('CREATE TABLE made AS SELECT 1'), /public.made .* made it/);
  await shop.refuses(await shop.commit('GRANT ALL ON FUNCTION tell TO PUBLIC'), /no rows/);
  await site.refuses(shop.args(xid, '--yes', '--except-table=order'), 'INVALID_ARGUMENT', 12);
  await site.refuses([...shop.args(xid, '--yes'), '-d', 'template1'], 'INVALID_ARGUMENT', 12);
  const elsewhere = await site.run(
    ...shop.args(xid, '--yes', '--json'),
    ...other.cluster.connectionArgs,
  );
  expect(JSON.parse(elsewhere.stdout).code).toBe('WRONG_CLUSTER');
  expect(await shop.rows('customers')).toEqual(rows);

  expect((await shop.revert(xid, '--table=customers')).tables).toMatchObject([{ inserted: 1 }]);
});

it('takes back a transaction with many subtransactions that spans a backup, and a prepared one', async () => {
  const { site, shop } = await openShop();
  const before = await shop.rows('customers', 'orders');
  await using client = await site.cluster.connect();
  await client.query(
    `BEGIN; ${'SAVEPOINT s; UPDATE orders SET high = high + 1 WHERE id = 1; '.repeat(80)}`,
  );
  await site.backUp('full');
  const { rows } = await client.query('SELECT txid_current() AS xid');
  await client.query(`DELETE FROM customers WHERE id > 9; PREPARE TRANSACTION 'accident'`);
  await client.query(`COMMIT PREPARED 'accident'`);

  await shop.revert(rows[0].xid);
  expect(await shop.rows('customers', 'orders')).toEqual(before);
});

it("keeps bytes in the database's own encoding, and sends the rows to subscribers", async () => {
  const site = await Site.create({ initdb: [], settings: { wal_level: 'logical' } });
  await site.sql(`CREATE DATABASE japan ENCODING 'EUC_JP' LOCALE 'C' TEMPLATE template0`);
  const shop = await Shop.open(site, 'japan');
  // The first has no equal in UTF-8, and the second comes back from there as another character.
  await shop.sql(
    `CREATE TABLE "名前" (id int PRIMARY KEY, "値" text); CREATE PUBLICATION everything FOR ALL TABLES;
     INSERT INTO "名前" VALUES (1, convert_from('\\xf5a1', 'EUC_JP')), (2, convert_from('\\xadf0', 'EUC_JP')), (3, convert_from('\\xf5a2', 'EUC_JP'))`,
  );
  await site.backUp('full');
  const xid = await shop.commit(`DELETE FROM "名前" WHERE id = 1; UPDATE "名前" SET "値" = 'x'`);
  await shop.sql(
    `UPDATE "名前" SET "値" = 'y' WHERE id = 3`,
    `SELECT pg_create_logical_replication_slot('s', 'test_decoding')`,
  );

  const { conflictsFile } = await shop.revert(xid, '--on-conflict=overwrite');
  const bytes = `SELECT string_agg(encode(convert_to("値", 'EUC_JP'), 'hex'), ' ' ORDER BY id) FROM "名前"`;
  expect(await shop.value(bytes)).toBe('f5a1 adf0 f5a2');
  expect(readFileSync(conflictsFile).includes(Buffer.from('f5a2', 'hex'))).toBe(true);
  const sent = `SELECT string_agg(substring(data FROM ': (\\w+): id'), ' ') FROM pg_logical_slot_get_changes('s', NULL, NULL)`;
  expect(await shop.value(sent)).toBe('UPDATE UPDATE INSERT');
});
