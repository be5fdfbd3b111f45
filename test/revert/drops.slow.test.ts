/** Drops that are taken back through the command line, from a backup and its WAL. */
import { readFileSync } from 'node:fs';

import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest';

import { Sandbox } from '../../sandbox/sandbox.js';
import { Shop, conflictsIn } from '../support/reverts.js';
import { Site } from '../support/site.js';
import { ROLES, SHOP, definitions, everything } from './drop-support.js';

const pgBin = process.env.PGMUSTER_DUMP_BIN ?? inject('parts').debianBin;

describe.skipIf(!pgBin)('revert', () => {
  let sandbox: Sandbox;
  let site: Site;

  beforeAll(async () => {
    sandbox = await Sandbox.create(inject('root'));
    site = await Site.create({ sandbox, pgBin });
    await site.sql(
      ...ROLES,
      'CREATE DATABASE shop',
      `CREATE DATABASE latin ENCODING 'WIN1252' TEMPLATE template0`,
    );
    await site.cluster.sql(SHOP, 'shop');
    await site.backUp('full');
  });
  afterAll(() => sandbox[Symbol.asyncDispose]());

  it('brings a schema back whole and once, and refuses to drop it again', async () => {
    const shop = await Shop.open(site, 'shop');
    await shop.sql(`INSERT INTO shop.customers (email) VALUES ('after-the-backup@x')`);
    const before = await everything(site.cluster, 'shop');
    const xid =
      await shop.commit(`DELETE FROM shop.orders WHERE id < 9; UPDATE reviews SET ticket = 0, state = 'new';
      DELETE FROM reviews WHERE id = 1; DROP SCHEMA shop CASCADE; DELETE FROM countries`);

    const dropped = await everything(site.cluster, 'shop');
    const preview = await site.json(...shop.args(xid, '--dry-run'));
    expect(await everything(site.cluster, 'shop')).toEqual(dropped);
    expect(preview.objects).toEqual(
      expect.arrayContaining([
        'schema shop',
        'table shop.customers',
        'column public.reviews.state',
      ]),
    );

    const summary = await shop.revert(xid);
    expect(summary).toEqual({ ...preview, outcome: 'reverted', xid: expect.any(Number) });
    expect(await everything(site.cluster, 'shop')).toEqual(before);
    expect(Number(await shop.value(`SELECT nextval('shop.customers_id_seq')`))).toBeGreaterThan(21);
    expect(
      await site.cluster.value(['SET ROLE clerk', 'SELECT count(*) FROM shop.customers'], 'shop'),
    ).toBe('0');

    expect(await shop.revert(xid)).toMatchObject({ outcome: 'unchanged', objects: [], tables: [] });
    await shop.refuses(summary.xid, /is a revert that brought dropped objects back/);
  });

  it('takes a part first, and names the rows whose parent is gone', async () => {
    const shop = await Shop.open(site, 'shop');
    const xid = await shop.commit('DROP TABLE shop.customers, shop.orders CASCADE');
    await shop.sql(`DELETE FROM countries WHERE code = 'fr'`);
    await site.refuses(shop.args(xid, '--yes', '--table', 'custmers'), 'INVALID_ARGUMENT', 12);
    expect(await site.refuses(shop.args(xid, '--yes'), 'REVERT_CONFLICT', 21)).toContain(
      '3 row(s) of shop.customers',
    );

    {
      await using writer = await site.cluster.connect('shop');
      await writer.query(`BEGIN; INSERT INTO countries VALUES ('it')`);
      await shop.refuses(
        xid,
        /holds a lock in public.countries/,
        '--on-conflict',
        'skip',
        '--lock-timeout',
        '1s',
      );
    }
    const first = await shop.revert(xid, '--except-table', 'orders', '--on-conflict', 'skip');
    expect(first.tables).toMatchObject([{ table: 'shop.customers', inserted: 18, conflicts: 3 }]);
    expect(conflictsIn(first)[1]).toMatchObject({
      key: { id: '2' },
      conflict: 'parent-gone',
      before: { email: '2@x' },
    });

    const rest = await shop.revert(xid, '--on-conflict', 'skip');
    expect(rest.tables).toMatchObject([{ table: 'shop.orders', inserted: 34, conflicts: 6 }]);
    expect(rest.objects).toContain('table constraint orders_customer_fkey on shop.orders');
  });

  it('keeps bytes that UTF-8 has no character for, over several transactions', async () => {
    const shop = await Shop.open(site, 'latin');
    const odd = `convert_from(decode('e981', 'hex'), 'WIN1252')`;
    await shop.sql(
      `CREATE TABLE "café" (id int PRIMARY KEY, "größe" text); CREATE TABLE menu (id int REFERENCES "café", dish text);
       INSERT INTO "café" VALUES (1, ${odd}); INSERT INTO menu VALUES (1, ${odd});
       DO $$BEGIN EXECUTE format('ALTER TABLE "café" ALTER "größe" SET DEFAULT %L; COMMENT ON TABLE menu IS %1$L', ${odd}); END$$`,
    );
    const bytes = () =>
      shop.value(
        `SELECT encode(convert_to("größe" || dish, 'WIN1252'), 'hex') FROM "café" JOIN menu USING (id)`,
      );
    const dump = definitions(site.cluster, 'latin');
    const first = await shop.commit('DROP TABLE menu');
    const second = await shop.commit('ALTER TABLE "café" DROP "größe"');

    const { objects } = await shop.revert(first, '--xid', second);
    expect(objects).toContain('column public."café"."größe"');
    expect(await bytes()).toBe('e981e981');
    expect(definitions(site.cluster, 'latin')).toBe(dump);

    const again = await shop.commit('DROP TABLE menu');
    await shop.sql('DELETE FROM "café"');
    const { conflictsFile } = await shop.revert(again, '--on-conflict', 'skip');
    expect(readFileSync(conflictsFile, 'latin1')).toContain('"dish":"\xe9\x81"');
  });

  it('takes an older accident back in a table and a column that have come back', async () => {
    const shop = await Shop.open(site);
    await shop.sql(`CREATE TABLE people (gone int, id int PRIMARY KEY, phone text, name text) PARTITION BY HASH (id);
      CREATE TABLE people_0 PARTITION OF people FOR VALUES WITH (MODULUS 1, REMAINDER 0); ALTER TABLE people DROP gone;
      INSERT INTO people SELECT n, 'phone ' || n, 'name ' || n FROM generate_series(1, 3) n`);
    const people = () =>
      shop.value(`SELECT string_agg(phone || ' ' || name, ', ' ORDER BY id) FROM people`);
    const before = await people();
    const rows = await shop.commit(
      `DELETE FROM people WHERE id = 1; UPDATE people SET phone = 'oops', name = 'oops'`,
    );
    const column = await shop.commit('ALTER TABLE people DROP phone');
    await shop.revert(column);
    const table = await shop.commit('DROP TABLE people');
    await shop.refuses(rows, /has been dropped since/);
    await shop.revert(table);

    const { xid, notes } = await shop.revert(rows);
    expect([await people(), notes]).toEqual([before, []]);
    await shop.revert(xid);
    expect(await people()).toBe('oops oops, oops oops');
    await shop.revert(rows);
    expect(await people()).toBe(before);
  });

  it('takes the drops of a migration back, and waits for a lock only so long', async () => {
    const shop = await Shop.open(site);
    await shop.sql(`CREATE TABLE users (id int PRIMARY KEY, name text); INSERT INTO users VALUES (1, 'Ada'), (2, 'Bo');
      CREATE TABLE logs (line text); INSERT INTO logs VALUES ('old')`);
    const earlier = await shop.commit(`INSERT INTO logs VALUES ('older')`);
    const xid = await shop.commit(
      `ALTER TABLE users ADD salt float DEFAULT random(), DROP name; DROP TABLE logs; CREATE TABLE logs (n int)`,
    );
    await shop.refuses(xid, /table public.logs has a name that is taken/);
    await shop.refuses(earlier, /changed its rows before/, '--xid', xid);
    await shop.sql('ALTER TABLE logs RENAME TO new_logs');

    {
      await using reader = await site.cluster.connect();
      await reader.query('BEGIN; TABLE users');
      await shop.refuses(xid, /holds a lock.*public.users/, '--lock-timeout', '1s');
    }
    const { notes } = await shop.revert(xid);
    expect(notes.join('\n')).toMatch(
      /also made or changed.*table public.users[^]*other columns stays/,
    );
    expect(
      await shop.value(
        `SELECT string_agg(name, ' ' ORDER BY id) || (SELECT count(*) FROM logs) FROM users`,
      ),
    ).toBe('Ada Bo2');
  });

  it('sees the drop of an empty schema, also once its catalog has another file', async () => {
    const shop = await Shop.open(site);
    await shop.sql('CREATE SCHEMA spare', 'VACUUM FULL pg_namespace');
    expect((await shop.revert(await shop.commit('DROP SCHEMA spare'))).objects).toEqual([
      'schema spare',
    ]);
  });
});
