import { spawnSync } from 'node:child_process';
import { statSync } from 'node:fs';
import { join } from 'node:path';

import { expect, inject } from 'vitest';

import { rowsOf, type Site } from './site.js';

/** A schema with every kind of thing that a table can have or take with it. */
export const APP = `
  CREATE SCHEMA app AUTHORIZATION keeper; GRANT USAGE ON SCHEMA app TO reader; COMMENT ON SCHEMA app IS 'it''s $sql$';
  CREATE EXTENSION "uuid-ossp"; CREATE EXTENSION lo; CREATE EXTENSION pg_trgm;
  CREATE FUNCTION app.positive(int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT $1 > 0';
  CREATE FUNCTION app.distance(float8, float8) RETURNS float8 IMMUTABLE LANGUAGE sql AS 'SELECT $1 - $2';
  CREATE FUNCTION app.stamp() RETURNS trigger SECURITY DEFINER LANGUAGE plpgsql AS $$BEGIN NEW.note := 'stamped'; RETURN NEW; END$$;
  ALTER FUNCTION app.stamp OWNER TO keeper; REVOKE ALL ON FUNCTION app.stamp FROM PUBLIC;
  CREATE FUNCTION app.greeting() RETURNS text LANGUAGE sql AS $$SELECT 'hello'$$;
  CREATE COLLATION app.own FROM "C";
  CREATE TYPE app.mood AS ENUM ('sad', 'glad'); COMMENT ON TYPE app.mood IS 'a type'; ALTER TYPE app.mood OWNER TO keeper;
  CREATE TYPE app.span AS RANGE (SUBTYPE = float8, SUBTYPE_DIFF = app.distance);
  CREATE DOMAIN app.state AS text DEFAULT 'new' CHECK (VALUE <> '');
  CREATE DOMAIN app.amount AS int CONSTRAINT is_positive CHECK (app.positive(VALUE));
  CREATE SEQUENCE app.numbers; GRANT USAGE ON SEQUENCE app.numbers TO reader;
  CREATE TABLE public.customers (id int PRIMARY KEY); INSERT INTO public.customers VALUES (1), (2);

  CREATE TABLE app.orders (id serial PRIMARY KEY, no bigint DEFAULT nextval('app.numbers'), key uuid DEFAULT uuid_generate_v4(),
    customer int CONSTRAINT fk_customer REFERENCES public.customers, tenant text COLLATE app.own NOT NULL, note text DEFAULT app.greeting(),
    mood app.mood, span app.span, state app.state, amount app.amount, n int CONSTRAINT n_is_positive CHECK (app.positive(n)) CHECK (n < 100),
    twice int GENERATED ALWAYS AS (n * 2) STORED, body lo) WITH (fillfactor = 70, toast.autovacuum_enabled = false);
  ALTER TABLE app.orders OWNER TO keeper, REPLICA IDENTITY FULL, ALTER note SET STORAGE EXTERNAL, ALTER n SET STATISTICS 7,
    ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY, CLUSTER ON orders_pkey;
  CREATE INDEX by_sign ON app.orders (app.positive(n)); CREATE STATISTICS app.pairs ON customer, n FROM app.orders;
  CREATE INDEX by_note ON app.orders USING gin (note gin_trgm_ops);
  CREATE POLICY own_rows ON app.orders TO reader USING (tenant = current_user::text COLLATE "C");
  GRANT SELECT ON app.orders TO reader; GRANT UPDATE (note) ON app.orders TO reader;
  COMMENT ON TABLE app.orders IS 'a table'; COMMENT ON COLUMN app.orders.n IS 'a column'; COMMENT ON INDEX app.by_sign IS 'an index';
  COMMENT ON CONSTRAINT n_is_positive ON app.orders IS 'a check'; COMMENT ON CONSTRAINT orders_pkey ON app.orders IS 'a key';
  INSERT INTO app.orders (customer, tenant, mood, span, amount, n, body)
    VALUES (1, 'reader', 'sad', '[1,2)', 5, 1, lo_from_bytea(70001, convert_to(repeat('long', 3000), 'UTF8'))), (2, 'other', 'glad', NULL, 6, 2, lo_create(70002));
  ALTER LARGE OBJECT 70001 OWNER TO keeper; GRANT SELECT ON LARGE OBJECT 70001 TO reader;
  CREATE TRIGGER stamp BEFORE INSERT ON app.orders FOR EACH ROW EXECUTE FUNCTION app.stamp();
  CREATE TABLE public.lines (ord int CONSTRAINT fk_order REFERENCES app.orders); INSERT INTO public.lines VALUES (1);
  CREATE VIEW public.by_order AS SELECT id, note FROM app.orders GROUP BY id; ALTER VIEW public.by_order OWNER TO keeper;
  CREATE MATERIALIZED VIEW app.totals AS SELECT count(*) FROM app.orders;
  CREATE PUBLICATION news FOR TABLE app.orders;

  CREATE TABLE app."odd
\\! name" (id int, at int CHECK (at >= 0), PRIMARY KEY (id, at), FOREIGN KEY (id) REFERENCES public.customers) PARTITION BY RANGE (at);
  CREATE TABLE app.early PARTITION OF app."odd
\\! name" (id DEFAULT 2) FOR VALUES FROM (0) TO (10);
  CREATE TABLE public.late PARTITION OF app."odd
\\! name" DEFAULT;
  CREATE INDEX ON app."odd
\\! name" (app.positive(at));
  INSERT INTO app.early VALUES (1, 5); INSERT INTO public.late VALUES (2, 50);
  CREATE TABLE app.base (id int GENERATED ALWAYS AS IDENTITY, CHECK (id > 0)); CREATE TABLE app.heir (more text) INHERITS (app.base);
  INSERT INTO app.base DEFAULT VALUES; INSERT INTO app.heir VALUES (7, 'x');
  CREATE UNLOGGED TABLE app.cache (id serial PRIMARY KEY);
  ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO stranger; ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO stranger;
  ALTER DEFAULT PRIVILEGES GRANT ALL ON SCHEMAS TO stranger; ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO stranger;
  ALTER DEFAULT PRIVILEGES IN SCHEMA app GRANT SELECT ON TABLES TO reader`;

export const ROLES = 'CREATE ROLE keeper; CREATE ROLE reader; CREATE ROLE stranger';

/** One database of a site, in which accidents happen and are mended. */
export class Scene {
  constructor(
    readonly site: Site,
    readonly database: string,
  ) {}

  sql(...statements: string[]) {
    return this.site.cluster.sql(statements, this.database);
  }

  value(...statements: string[]) {
    return this.site.cluster.value(statements, this.database);
  }

  rows(...tables: string[]) {
    return Promise.all(tables.map((table) => rowsOf(this.site.cluster, table, this.database)));
  }

  /** Commits the statements, and returns the target just before that. */
  async accident(statements: string) {
    await using client = await this.site.cluster.connect(this.database);
    await client.query(`BEGIN; ${statements}`);
    const { rows } = await client.query('SELECT txid_current() AS xid');
    await client.query('COMMIT');
    return ['--before', String(rows[0].xid)];
  }

  async rescue(...args: string[]) {
    const home = { HOME: this.site.sandbox.path('main') };
    const child = this.site.start(['rescue', '-d', this.database, ...args, '--json'], home);
    return JSON.parse(await child.succeeded());
  }

  /** Runs a command line with Debian's client programs. */
  shell(command: string) {
    const PATH = `${inject('parts').debianBin}:${process.env.PATH}`;
    return spawnSync('sh', ['-c', command], { env: { ...this.site.env, PATH }, encoding: 'utf8' });
  }

  /** Runs a rescue's command, which must leave nothing out. */
  finish({ script }: { script: { command: string } }) {
    expect(this.shell(script.command)).toMatchObject({
      status: 0,
      stdout: 'The rescued tables are in place.\n',
      stderr: '',
    });
  }

  /** All definitions, as bytes. It needs a server that Debian's pg_dump can read. */
  definitions() {
    const program = join(inject('parts').debianBin!, 'pg_dump');
    const args = [...this.site.cluster.connectionArgs, '--schema-only', this.database];
    const { stdout, status } = spawnSync(program, args, { encoding: 'latin1' });
    expect(status).toBe(0);
    return stdout.replaceAll(/^(?:--|\\(?:un)?restrict ).*\n/gm, '').replaceAll(/\n+/g, '\n');
  }
}

export async function sceneIn(site: Site, database: string, options = '') {
  await site.sql(`CREATE DATABASE ${database} ${options}`);
  return new Scene(site, database);
}

const TABLES = [
  'app.orders',
  'app.early',
  'public.late',
  'app.base',
  'app.heir',
  'app.totals',
  'by_order',
];
const OBJECTS = `SELECT string_agg(concat_ws(' ', oid, lomowner::regrole, lomacl, md5(lo_get(oid))), ', ' ORDER BY oid) FROM pg_largeobject_metadata`;

/** Drops the schema `APP`, and brings it back in each way. pg_dump must then see no difference. */
export async function rescueWithPgDump(site: Site) {
  await site.sql(ROLES);
  const shop = await sceneIn(site, 'shop');
  await shop.sql(APP);
  await site.backUp('full');
  const state = async () => [
    shop.definitions(),
    await shop.rows(...TABLES),
    await shop.value(OBJECTS),
  ];
  const whole = await state();
  const drop = 'SELECT lo_unlink(body) FROM app.orders; DROP SCHEMA app CASCADE';
  const rescue = ['--schema', 'app', ...(await shop.accident(drop))];

  const result = await shop.rescue(...rescue, '--into', 'saved');
  expect(result.leftOut).toEqual([
    'the value of sequence app.cache_id_seq',
    'the rows of table app.cache',
  ]);
  expect(result.largeObjects).toBe(2);
  expect(result.script.adds).toContain('constraint fk_order on table public.lines');
  expect(statSync(result.script.path).mode & 0o777).toBe(0o600);
  expect(
    await shop.value(
      `SELECT has_schema_privilege('stranger', 'saved', 'USAGE') OR bool_or(has_table_privilege('stranger', oid, 'SELECT'))
         FROM pg_class WHERE relnamespace = 'saved'::regnamespace`,
    ),
  ).toBe('false');

  const elsewhere = shop.shell(result.script.command.replace('-d shop', '-d postgres'));
  expect(elsewhere.stderr).toContain('or this is another database');
  for (const _run of ['first', 'second']) {
    shop.finish(result);
    expect(await state()).toEqual(whole);
  }
  expect(await shop.value('SET ROLE reader', 'SELECT count(*) FROM app.orders')).toBe('1');

  await shop.sql(drop);
  shop.finish(await shop.rescue(...rescue, '--into', 'app'));
  expect(await state()).toEqual(whole);

  await shop.sql(drop);
  const file = site.sandbox.path('main', 'app.sql');
  await shop.rescue(...rescue, '-o', file);
  expect(shop.shell(`psql -X -d shop -f ${file}`)).toMatchObject({ status: 0, stderr: '' });
  expect(await state()).toEqual(whole);

  // A database that has nothing else gets the extensions too, and warnings for what needs other tables.
  const empty = await sceneIn(site, 'empty');
  expect(empty.shell(`psql -X -d empty -f ${file}`)).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('left out constraint fk_customer on table app.orders'),
  });
  expect(await empty.rows(...TABLES)).toEqual(whole[1]);
  expect(await empty.value(`SELECT to_regclass('app.by_note')`)).toBe('app.by_note');

  expect(
    await site.refuses(
      ['rescue', '-d', 'shop', '--schema', 'ap', '--into', 'no'],
      'NOT_AT_TARGET',
      21,
    ),
  ).toContain('Did you mean "app"');
}

/** Drops the schema `APP`, and rescues it on a host whose pg_dump cannot read the server. */
export async function rescueWithoutPgDump(site: Site) {
  await site.sql(ROLES);
  const shop = await sceneIn(site, 'shop');
  await shop.sql(APP);
  await site.backUp('full');
  const tables = ['app.orders', 'app.early', 'public.late', 'app.base'];
  const rows = await shop.rows(...tables);
  const before = await shop.accident(
    'SELECT lo_unlink(body) FROM app.orders; DROP SCHEMA app CASCADE',
  );

  const result = await shop.rescue('--schema', 'app', ...before, '--into', 'saved');
  const leftOut = result.leftOut.join('\n');
  for (const name of [
    'the comments, the grants, the index to cluster on, the owner keeper, the replica identity, the storage options of table app.orders',
    'the comments, the owner keeper of type app.mood',
    'the options, the owner postgres of type app.span',
    'the grants, the owner postgres of sequence app.numbers',
    'policy own_rows on table app.orders',
    'trigger stamp on table app.orders',
    'constraint fk_customer on table app.orders',
    'constraint fk_order on table public.lines',
    'index app.by_sign',
    'statistics object app.pairs',
    'view public.by_order',
    'materialized view app.totals',
    'function app.greeting()',
    'table app.cache',
    'publication news',
  ]) {
    expect(leftOut).toContain(name);
  }
  expect(result.leftOut).toContain('the owner postgres of table app.base');
  expect(leftOut).not.toMatch(/orders_pkey|RI_Constraint|pg_toast|_not_null/);
  expect(await shop.value(`SELECT has_table_privilege('stranger', 'saved.orders', 'SELECT')`)).toBe(
    'false',
  );

  // What calls the dropped functions cannot be added, until they are there again.
  const first = shop.shell(result.script.command);
  expect(first.stderr).toContain('left out constraint n_is_positive on table app.orders');
  expect(first.status).toBe(3);
  await shop.sql(
    `CREATE FUNCTION app.positive(int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT $1 > 0';
     CREATE FUNCTION app.greeting() RETURNS text LANGUAGE sql AS $$SELECT 'hello'$$`,
  );
  shop.finish(result);
  expect(await shop.rows(...tables)).toEqual(rows);
  expect(
    await shop.sql(
      `INSERT INTO app.orders (tenant) VALUES ('x') RETURNING id > 2 AS id, no > 2 AS no, key IS NOT NULL AS key, note, state,
         length(lo_get(70001)) AS bytes, to_regnamespace('saved') AS schema`,
    ),
  ).toEqual([
    { id: true, no: true, key: true, note: 'hello', state: 'new', bytes: 12_000, schema: null },
  ]);
  await shop.sql('GRANT SELECT ON app.orders TO reader');
  expect(await shop.value('SET ROLE reader', 'SELECT count(*) FROM app.orders')).toBe('0');

  // In place of a table that still stands, and takes its sequence along when it is dropped.
  const last = await shop.value('SELECT max(id) FROM app.orders');
  const again = await shop.rescue('--table', 'orders', '--into', 'saved');
  await shop.sql('DROP TABLE app.orders CASCADE');
  shop.finish(again);
  expect(await shop.value(`INSERT INTO app.orders (tenant) VALUES ('x') RETURNING id - 1`)).toBe(
    last,
  );
}
