/** Many kinds of drop, each in one plain database that stands for the moments before and after it, and for now. */
import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import { readDrop } from '#engine/revert/drops/read-drop';
import { previewDrops, writeDrops } from '#engine/revert/drops/revert-drops';
import { Session } from '#postgres/client/session';
import { DUMP_SETTINGS } from '#postgres/dump/dump-schema';
import { findPgDump } from '#postgres/dump/find-pg-dump';

import { Cluster } from '../../sandbox/cluster.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { ROLES, SHOP, everything } from './drop-support.js';

const pgBin = process.env.PGMUSTER_DUMP_BIN ?? inject('parts').debianBin;
const context = { log: () => {}, signal: new AbortController().signal };

describe.skipIf(!pgBin)('the revert of a drop', () => {
  let sandbox: Sandbox;
  let cluster: Cluster;
  let count = 0;

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    const settings = { fsync: 'off', archive_mode: 'off', autovacuum: 'off', wal_level: 'logical' };
    cluster = await Cluster.create(sandbox, pgBin!, 'main', { settings });
    await cluster.sql([...ROLES, 'CREATE DATABASE shop']);
    await cluster.sql(SHOP, 'shop');
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  /** Runs each accident in a copy of the shop, and reads what it dropped. */
  async function after(accidents: string | string[], more = '') {
    const dbname = `case_${count++}`;
    await cluster.sql(`CREATE DATABASE ${dbname} TEMPLATE shop`);
    const sql = (text: string) => cluster.sql(text, dbname);
    await sql(more);
    const was = await everything(cluster, dbname);
    const connection = { host: '127.0.0.1', port: cluster.port, username: 'postgres', dbname };
    const major = Number(
      await cluster.value(`SELECT current_setting('server_version_num')::int / 10000`),
    );
    const program = (await findPgDump(major, pgBin, sandbox.owner))!;
    const spool = await sandbox.directory(dbname);

    const relations = await sql(
      'SELECT oid, coalesce(pg_partition_root(oid), oid)::regclass::text AS name FROM pg_class',
    );
    const names = new Map(relations.map(({ oid, name }) => [oid as number, name]));
    const drops = [];
    for (const [xid, accident] of [accidents].flat().entries()) {
      await using session = await Session.open(connection, context);
      await session.set(DUMP_SETTINGS);
      const source = {
        program,
        connection,
        session,
        spool,

        signal: context.signal,
      };
      const dropped = {
        xid,
        lsn: 0,
        wanted: new Set(names.keys()),
        ...(await wouldDrop(dbname, accident)),
      };
      const finish = await readDrop(source, dropped);
      await sql(accident);
      drops.push(await finish());
    }

    const run = async (
      isDry: boolean,
      { onConflict = 'refuse', tables = [], except = [] } = {},
    ) => {
      await using session = await Session.open(connection, context);
      const conflicts = [];
      const isWanted = (oid) =>
        !except.includes(names.get(oid)) &&
        (tables.length === 0 || tables.includes(names.get(oid)));
      const request = {
        drops: drops.map((drop) => ({ ...drop, wanted: new Set(names.keys().filter(isWanted)) })),
        onConflict,
        merged: new Set(),
        hasTableList: tables.length > 0,
        takeOrphans: async (_, rows) => void conflicts.push(...rows.map((row) => row.map(String))),
      };
      await session.set({
        session_replication_role: 'replica',
        default_transaction_read_only: String(isDry),
      });
      await session.begin();
      // Only a write knows the new OIDs, which revert-again.slow.test.ts puts to use.
      const { successors: _, ...outcome } = await (isDry ? previewDrops : writeDrops)(
        session,
        request,
      );
      await session.commit();
      return { ...outcome, conflicts, text: outcome.notes.join('\n') };
    };
    return {
      sql,
      value: (text: string) => cluster.value(text, dbname),
      preview: (options?) => run(true, options),
      revert: (options?) => run(false, options),
      expectWhole: async () => expect(await everything(cluster, dbname)).toEqual(was),
    };
  }

  /** What WAL would say of it. */
  async function wouldDrop(database: string, accident: string) {
    await using client = await cluster.connect(database);
    const look = async () => ({
      relations: (await client.query('SELECT oid FROM pg_class')).rows.map(({ oid }) => oid),
      columns: (
        await client.query(
          'SELECT attrelid AS table, attnum AS number FROM pg_attribute WHERE attisdropped',
        )
      ).rows,
    });
    const before = await look();
    await client.query(`BEGIN; ${accident}`);
    const { relations, columns } = await look();
    await client.query('ROLLBACK');
    return { relations: before.relations.filter((oid) => !relations.includes(oid)), columns };
  }

  const INHERITANCE = `CREATE TABLE base (id int PRIMARY KEY, v int NOT NULL DEFAULT 1 CHECK (v > 0));
    CREATE TABLE heir (extra text, PRIMARY KEY (id), v2 int) INHERITS (base); ALTER TABLE ONLY heir ALTER v SET DEFAULT 2;
    INSERT INTO base VALUES (1, 5); INSERT INTO heir VALUES (1, 6, 'x')`;
  const AWKWARD = `CREATE TABLE "a b\n""c" ("k;" int PRIMARY KEY, "V'$$" text DEFAULT '$$', s serial, i int GENERATED ALWAYS AS IDENTITY);
    COMMENT ON COLUMN "a b\n""c"."V'$$" IS 'odd'; INSERT INTO "a b\n""c" VALUES (1, 'x'), (2, NULL);
    CREATE TABLE bare (); INSERT INTO bare DEFAULT VALUES`;

  it.each<[string | string[], string?]>([
    ['DROP SCHEMA shop CASCADE'],
    ['DROP TABLE shop.customers CASCADE'],
    ['DROP TABLE shop.orders CASCADE'],
    ['DROP TABLE shop.a_26'],
    ['DROP SCHEMA public CASCADE'],
    ['DROP SCHEMA public, shop CASCADE'],
    ['DROP VIEW mails; DROP INDEX shop.orders_state_idx'],
    ['ALTER TABLE shop.customers DROP email CASCADE'],
    ['ALTER TABLE shop.customers DROP id CASCADE, DROP notes, DROP size'],
    ['ALTER TABLE shop.orders DROP state CASCADE, DROP total CASCADE, DROP customer'],
    [
      [
        'DROP VIEW mails',
        'ALTER TABLE shop.customers DROP country',
        'DROP TABLE reviews',
        'DROP TABLE shop.customers CASCADE',
      ],
    ],
    ['ALTER TABLE base DROP v', INHERITANCE],
    ['DROP TABLE heir', INHERITANCE],
    [
      'DROP TABLE items_26, shop.a_26 CASCADE',
      `CREATE TABLE items (id int, year int, FOREIGN KEY (id, year) REFERENCES shop.orders) PARTITION BY LIST (year);
      CREATE TABLE items_25 PARTITION OF items FOR VALUES IN (25); CREATE TABLE items_26 PARTITION OF items FOR VALUES IN (26);
      INSERT INTO items SELECT id, year FROM shop.orders`,
    ],
    [
      'DROP TABLE sized',
      `CREATE FUNCTION inner_f(int) RETURNS bool LANGUAGE sql AS 'SELECT true';
      CREATE FUNCTION outer_f(int) RETURNS bool LANGUAGE plpgsql AS 'BEGIN RETURN inner_f($1); END';
      CREATE TABLE sized (n int CHECK (outer_f(n))); INSERT INTO sized VALUES (1)`,
    ],
    ['DROP TABLE base CASCADE', INHERITANCE],
    ['DROP TABLE "a b\n""c", bare', AWKWARD],
    [`ALTER TABLE "a b\n""c" DROP "V'$$", DROP s, DROP i`, AWKWARD],
    [
      'DROP SCHEMA shop CASCADE',
      `CREATE EXTENSION citext SCHEMA shop; CREATE TABLE shop.tags (tag shop.citext PRIMARY KEY); INSERT INTO shop.tags VALUES ('A');
      CREATE TABLE shop.uses (tag shop.citext REFERENCES shop.tags); INSERT INTO shop.uses VALUES ('a')`,
    ],
  ])('is whole after %j', async (accident, more) => {
    const drop = await after(accident, more);
    const preview = await drop.preview();
    const result = await drop.revert();
    await drop.expectWhole();
    expect(result).toEqual(preview);
    expect(result.text).not.toContain('also made');
  });

  it('gives new rows the default, and lets sequences go on', async () => {
    const drop = await after('ALTER TABLE shop.customers DROP id CASCADE, DROP notes');
    await drop.sql(`INSERT INTO shop.customers (email) VALUES ('new@x'); DELETE FROM shop.customers WHERE email = '20@x'; TRUNCATE audit;
      DELETE FROM shop.orders WHERE customer = 20`);
    const { tables, text } = await drop.revert();
    expect(tables).toMatchObject([{ table: 'shop.customers', updated: 19 }]);
    expect(text).toMatch(/last column.*Nobody can read[^]*matched by \(email\)/);
    expect(await drop.sql(`SELECT id, notes FROM shop.customers WHERE email = 'new@x'`)).toEqual([
      { id: '21', notes: 'none\\' },
    ]);
    expect(await drop.value('SELECT count(*) FROM audit')).toBe('0');
  });

  it('gives the column to a partition that is new, and names what became of the others', async () => {
    const drop = await after('ALTER TABLE shop.orders DROP state CASCADE');
    await drop.sql(`CREATE TABLE shop.orders_27 PARTITION OF shop.orders FOR VALUES IN (27);
      INSERT INTO shop.orders (year, total) VALUES (27, 1); ALTER TABLE shop.orders DETACH PARTITION shop.orders_25`);
    const { text } = await drop.revert();
    expect(await drop.value('SELECT state FROM shop.orders_27')).toBe('new');
    expect(text).toContain('shop.orders_25 is no longer a part of its table');
    expect(text).toContain(
      'these indexes are not valid, since a partition lacks them: shop.orders_state_idx',
    );
  });

  it('does not bring back the rows of a parent that has been deleted since', async () => {
    const drop = await after('DROP SCHEMA shop CASCADE');
    await drop.sql(`DELETE FROM countries WHERE code = 'fr'`);
    const preview = await drop.preview();
    expect(preview.conflicts.map(([id]) => id)).toEqual(['1', '2', '3']);
    expect(preview.conflicts[0][3]).toContain('\t\n');

    const { tables, conflicts } = await drop.revert({ onConflict: 'skip' });
    expect(conflicts.slice(0, 3)).toEqual(preview.conflicts);
    expect(tables).toMatchObject([
      { table: 'shop.customers', inserted: 17, conflicts: 3, causes: { 'parent-gone': 3 } },
      { table: 'shop.orders', inserted: 34, conflicts: 6 },
      { table: 'public.reviews', updated: 2 },
    ]);
    expect(await drop.value('SELECT count(*) FROM pg_constraint WHERE NOT convalidated')).toBe('0');
  });

  const NO_KEY = 'CREATE TABLE t (a int, b int DEFAULT 7); INSERT INTO t VALUES (1, 1)';

  it.each([
    {
      drop: 'DROP TABLE shop.customers CASCADE',
      since: 'INSERT INTO reviews VALUES (3, 999)',
      refusal: /reviews_customer_fkey on public.reviews cannot come back/,
      skipped: /reviews_customer_fkey.*NOT VALID/,
    },
    {
      drop: 'ALTER TABLE shop.customers DROP email CASCADE',
      since: 'INSERT INTO shop.customers DEFAULT VALUES',
      refusal: /cannot come back.*null/,
    },
    {
      more: 'CREATE TABLE t (a int PRIMARY KEY, b int NOT NULL)',
      drop: 'ALTER TABLE t DROP b',
      since: 'INSERT INTO t VALUES (1)',
      refusal: /NOT NULL of column public.t.b/,
      skipped: /NOT NULL of column public.t.b is broken/,
    },
    {
      more: 'CREATE UNLOGGED TABLE t (a int)',
      drop: 'DROP TABLE t',
      refusal: /public.t is unlogged/,
      skipped: /comes back empty/,
    },
    {
      more: NO_KEY,
      drop: 'ALTER TABLE t DROP b',
      refusal: /public.t has no key/,
      skipped: /Every row gets the default/,
    },
    {
      drop: 'ALTER TABLE reviews DROP ticket',
      since: 'ALTER TABLE reviews DROP CONSTRAINT reviews_pkey',
      refusal: /no longer has the key \(id\)/,
      skipped: /Every row/,
    },
    {
      drop: 'DROP TABLE shop.customers CASCADE',
      since: 'CREATE VIEW mails AS SELECT 1',
      refusal: /view public.mails has a name that is taken/,
      skipped: /public.mails.*does not come back/,
    },
    {
      drop: 'DROP TABLE reviews',
      since: 'CREATE TABLE t (a int CONSTRAINT reviews_pkey PRIMARY KEY)',
      refusal: /needs the name public.reviews_pkey/,
      skipped: /reviews_pkey/,
    },
    {
      drop: 'DROP TABLE reviews',
      since:
        'ALTER TABLE shop.customers RENAME TO old; CREATE TABLE shop.customers (id bigint PRIMARY KEY)',
      refusal: /called shop.old now/,
      skipped: /reviews_customer_fkey/,
    },
    {
      drop: 'DROP TABLE reviews; CREATE TABLE reviews ()',
      refusal: /table public.reviews has a name that is taken/,
    },
    {
      drop: 'ALTER TABLE reviews DROP ticket',
      since: 'ALTER TABLE reviews ADD ticket text',
      refusal: /column public.reviews.ticket has a name that is taken/,
    },
    {
      drop: 'ALTER TABLE reviews DROP ticket',
      since: 'DROP TABLE reviews; CREATE TABLE reviews (id int PRIMARY KEY)',
      refusal: /dropped or replaced since/,
    },
    {
      drop: 'DROP TABLE reviews',
      since: 'DROP TYPE shop.state CASCADE',
      refusal: /needs type shop.state, which is gone/,
    },
    {
      drop: 'DROP TABLE reviews',
      since: `ALTER TYPE shop.state RENAME VALUE 'paid' TO 'done'`,
      refusal:
        /reviews cannot come back: the server does not take one of its values \(SQLSTATE 22P02\)$/,
    },
    {
      drop: 'DROP TABLE shop.a_26',
      since:
        'CREATE TABLE rest PARTITION OF shop.orders DEFAULT; INSERT INTO shop.orders (year, total) VALUES (26, 1)',
      refusal: /a_26 cannot come back.*default partition/,
    },
  ])(
    'refuses $drop, and then $since',
    async ({ more, drop: accident, since = '', refusal, skipped }) => {
      const drop = await after(accident, more);
      await drop.sql(since);
      const refused = { code: 'REVERT_REFUSED', message: expect.stringMatching(refusal) };
      await expect(drop.revert()).rejects.toMatchObject(refused);
      if (skipped) expect((await drop.revert({ onConflict: 'skip' })).text).toMatch(skipped);
      else await expect(drop.revert({ onConflict: 'skip' })).rejects.toMatchObject(refused);
    },
  );

  it('leaves what the transaction has made anew, and names it', async () => {
    const drop = await after(`DROP SCHEMA public CASCADE; CREATE SCHEMA public;
      DROP INDEX shop.orders_state_idx; CREATE INDEX ON shop.orders (state DESC); ALTER TABLE shop.customers DROP notes, ADD remarks text`);
    const { text, objects } = await drop.revert();
    expect(objects).toEqual(
      expect.arrayContaining(['table public.reviews', 'column shop.customers.notes']),
    );
    expect(text).toMatch(
      /also made or changed these.*table shop.customers.*index shop.orders_state_idx.*schema public/,
    );
  });

  it('brings tables back one by one', async () => {
    const drop = await after('DROP SCHEMA shop CASCADE');
    const first = await drop.revert({ tables: ['shop.customers'] });
    expect(first.tables.map(({ table }) => table)).toEqual(['shop.customers']);
    expect(first.objects).toEqual(
      expect.arrayContaining(['schema shop', 'view public.mails', 'policy own on shop.customers']),
    );
    await drop.revert({ tables: ['shop.orders'] });
    expect(
      await drop.value('SELECT count(*) FROM shop.orders JOIN shop.customers c ON c.id = customer'),
    ).toBe('40');
  });

  it('leaves a table out with what needs it', async () => {
    const drop = await after('DROP SCHEMA shop CASCADE');
    const { objects, text } = await drop.revert({ except: ['shop.customers'] });
    expect(objects).toContain('table shop.orders');
    expect(objects.join()).not.toContain('customers');
    expect(text).toMatch(/need a table that is left out.*view public.mails/);
  });

  it('brings no table back without a policy that guards it', async () => {
    const drop = await after(
      'DROP TABLE shop.customers, reviews CASCADE',
      'CREATE POLICY known ON shop.customers AS RESTRICTIVE USING (id IN (SELECT customer FROM reviews))',
    );
    await expect(drop.revert({ except: ['reviews'] })).rejects.toThrow(
      'policy known on shop.customers needs a table that is left out',
    );
  });

  it('names the subscription that has forgotten a table', async () => {
    await cluster.sql('CREATE TABLE audit (what text); CREATE PUBLICATION trail FOR TABLE audit');
    const drop = await after(
      'DROP TABLE audit',
      `CREATE SUBSCRIPTION follower CONNECTION 'host=127.0.0.1 port=${cluster.port} user=postgres dbname=postgres'
       PUBLICATION trail WITH (create_slot = false, enabled = false, copy_data = false)`,
    );
    expect((await drop.preview()).text).toContain(
      'the subscription "follower" no longer writes to public.audit',
    );
  });

  it.each(['FOR ALL TABLES', 'FOR TABLE reviews'])(
    'sends no row twice to a publication %s',
    async (what) => {
      const drop = await after('DROP TABLE reviews', `CREATE PUBLICATION feed ${what}`);
      await drop.sql(`SELECT pg_create_logical_replication_slot(current_database(), 'pgoutput')`);
      expect((await drop.revert()).text).toMatch(/"feed" have public.reviews.*stops/);
      await drop.expectWhole();
      await drop.sql('INSERT INTO reviews (id) VALUES (3)');
      const inserts =
        await drop.value(`SELECT count(*) FROM pg_logical_slot_get_binary_changes(current_database(), NULL, NULL,
      'proto_version', '1', 'publication_names', 'feed') WHERE get_byte(data, 0) = ascii('I')`);
      expect(inserts).toBe('1');
    },
  );
});
