import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, readdirSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { waitFor } from '../../sandbox/wait.js';
import { flipByte } from '../support/faults.js';
import { Site, createTable, insertRows, recover, rowsOf } from '../support/site.js';

async function lastXid(site: Site) {
  return String((await site.json('events'))[0].xid);
}

it('rescues into a new schema without touching, firing or overwriting anything, and cleans up', async () => {
  const site = await Site.create();
  const scratch = await site.sandbox.directory('scratch');
  const space = await site.sandbox.directory('space');
  await site.sql(
    `CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE SEQUENCE shared;
     CREATE FUNCTION positive(int) RETURNS bool IMMUTABLE LANGUAGE sql AS 'SELECT $1 > 0';
     CREATE SCHEMA other; CREATE TABLE other.twin (); CREATE TABLE twin (); CREATE UNLOGGED TABLE fleeting ()`,
    createTable('bulk', 60_000),
  );
  await site.backUp('full');
  await site.sql(
    `CREATE TABLESPACE space LOCATION '${space}'`,
    `CREATE TABLE orders (id int DEFAULT nextval('shared') PRIMARY KEY, n int CHECK (positive(n)), mood mood) TABLESPACE space;
     CREATE TABLE heir (extra text) INHERITS (orders); INSERT INTO heir (n) VALUES (7);
     INSERT INTO orders (n, mood) SELECT n, 'sad' FROM generate_series(1, 2000) n`,
    'UPDATE bulk SET note = note WHERE id < 900',
    `CREATE TABLE fired (tag text);
     CREATE FUNCTION tell() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO public.fired VALUES (tg_tag); END';
     CREATE EVENT TRIGGER tell ON ddl_command_end EXECUTE FUNCTION tell()`,
  );
  const rows = await rowsOf(site.cluster, 'orders');
  await site.sql('DELETE FROM ONLY orders');
  const rescue = [
    'rescue',
    '-d',
    'postgres',
    '--scratch',
    scratch,
    '--before',
    await lastXid(site),
  ];
  const inSpace = readdirSync(space, { recursive: true });

  expect(
    (await site.json(...rescue, '--table', 'orders', '--into', 'saved', '--check')).tables,
  ).toHaveLength(2);
  const result = await site.json(...rescue, '--table', 'orders', '--into', 'saved');
  expect(result).toMatchObject({
    tables: [
      { table: 'public.orders', as: 'saved.orders', rows: 2000 },
      { table: 'public.heir', as: 'saved.heir', rows: 1 },
    ],
    sharedSequences: ['public.shared'],
    script: {
      adds: [
        'constraint orders_n_check on table public.orders',
        'the tablespace space of public.orders',
      ],
    },
  });
  expect(result.plan.bytes).toBeLessThan(result.plan.chain[0].clusterBytes - 5e6);
  expect(await rowsOf(site.cluster, 'saved.orders')).toBe(rows);
  await site.sql(
    'INSERT INTO orders TABLE ONLY saved.orders',
    'INSERT INTO saved.orders (n) VALUES (1)',
  );
  expect(await rowsOf(site.cluster, 'orders')).toBe(rows);
  expect(await site.sql('TABLE fired')).toEqual([]);
  expect(await site.cluster.value('SELECT last_value FROM shared')).toBe('2002');
  expect(readdirSync(space, { recursive: true })).toEqual(inSpace);

  const refuses = (code: string, exit: number, ...args: string[]) =>
    site.refuses([...rescue, ...args], code, exit);
  await refuses('RESCUE_FAILED', 21, '--table', 'orders', '--into', 'saved');
  await refuses('RESCUE_FAILED', 21, '--table', 'fleeting', '--into', 'no');
  await refuses(
    'RESCUE_FAILED',
    21,
    '--table',
    'public.twin',
    '--table',
    'other.twin',
    '--into',
    'no',
  );
  expect(await refuses('INVALID_ARGUMENT', 12, '--table', 'twin', '--into', 'no')).toContain(
    'other.twin',
  );
  expect(await refuses('NOT_AT_TARGET', 21, '--table', 'ordres', '--into', 'no')).toContain(
    '"orders"',
  );
  await refuses('INVALID_ARGUMENT', 12, '--table', 'orders');
  await site.refuses(['restore', '--table', 'orders'], 'INVALID_ARGUMENT', 12);

  // It fails after its first tables are made.
  await site.sql(
    'ALTER EVENT TRIGGER tell DISABLE',
    'CREATE ROLE helper LOGIN',
    'GRANT CREATE ON DATABASE postgres TO helper',
    'REVOKE USAGE ON TYPE mood FROM PUBLIC',
  );
  await refuses(
    'RESCUE_FAILED',
    21,
    '-U',
    'helper',
    '--table',
    'bulk',
    '--table',
    'orders',
    '--into',
    'no',
  );
  await site.sql('CREATE PUBLICATION everything FOR ALL TABLES');
  await refuses('RESCUE_FAILED', 21, '--table', 'orders', '--into', 'no');
  expect(await site.cluster.value(`SELECT to_regnamespace('no') IS NULL`)).toBe('true');
  expect(readdirSync(scratch)).toEqual([basename(result.script.path)]);
});

it('fails on a page of the table that is damaged, and passes over a backup that has rotted', async () => {
  const site = await Site.create({
    initdb: ['--data-checksums'],
    settings: { ignore_checksum_failure: 'on' },
  });
  const file = site.sandbox.path('main', 'dump.sql');
  await site.sql(createTable('t', 5000), createTable('sick', 500));
  const path = await site.cluster.value(`SELECT pg_relation_filepath('sick')`);
  await site.cluster.stop();
  flipByte(join(site.cluster.pgdata, path), 8100);
  await site.cluster.start();
  await site.run('backup', '-b', 'full');
  await site.sql(insertRows('t', 5001, 6000));
  await site.run('backup', '-b', 'full');
  const [newest] = await site.json('show');
  const [[pack]] = site.filesOf(newest);
  for (let at = 1000; at < statSync(pack).size; at += 20_000) flipByte(pack, at);

  await site.refuses(
    ['rescue', '-d', 'postgres', '--table', 'sick', '-o', file],
    'RESCUE_FAILED',
    21,
  );
  expect(readdirSync(site.sandbox.path('main')).filter((name) => name.startsWith('dump'))).toEqual(
    [],
  );
  const { stderr } = await site.run('rescue', '-d', 'postgres', '--table', 't', '--into', 'saved');
  expect(stderr).toContain(`passing over FULL backup ${newest.id}`);
  expect(await rowsOf(site.cluster, 'saved.t')).toBe(await rowsOf(site.cluster, 't'));
});

it.skipIf(!inject('parts').debianBin)(
  'goes back before a DROP DATABASE that others committed during, and writes a file that psql loads',
  async () => {
    const { debianBin } = inject('parts');
    const site = await Site.create({ pgBin: debianBin });
    const table = `"odd\n\\! name"`;
    await site.sql('CREATE DATABASE shop', 'CREATE TABLE ticks (n int)');
    await site.cluster.sql(
      `CREATE EXTENSION citext; CREATE SCHEMA s; CREATE TYPE s.mood AS ENUM ('sad');
     CREATE TABLE s.${table} (id int GENERATED ALWAYS AS IDENTITY, mail citext UNIQUE, mood s.mood);
     INSERT INTO s.${table} (mail, mood) VALUES (E'\\\\.', 'sad'), (E'a\\nb', NULL)`,
      'shop',
    );
    await site.backUp('full');
    const rows = await rowsOf(site.cluster, `s.${table}`, 'shop');

    // The drop waits for its checkpoint, after it has marked the database invalid.
    const checkpointer = Number(
      await site.cluster.value(
        `SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'`,
      ),
    );
    process.kill(checkpointer, 'SIGSTOP');
    const dropping = site.sql('DROP DATABASE shop');
    await site.cluster.waitUntil(`EXISTS (SELECT FROM pg_database WHERE datconnlimit = -2)`);
    await site.sql('INSERT INTO ticks VALUES (1)');
    process.kill(checkpointer, 'SIGCONT');
    await dropping;

    const before = ['--before', await lastXid(site)];
    expect(await rowsOf(await site.restoreCopy(...before), `s.${table}`, 'shop')).toBe(rows);
    expect((await site.json('drill', ...before)).databases).toBe(3);

    const file = site.sandbox.path('main', 'dump.sql');
    const rescue = ['rescue', '-d', 'shop', '--table', table, ...before];
    expect(await site.refuses([...rescue, '--into', 'saved'], 'CONNECTION_FAILED', 15)).toContain(
      '-o FILE',
    );
    await site.json(...rescue, '-o', file);
    expect(statSync(file).mode & 0o777).toBe(0o600);
    const content = readFileSync(file);
    await site.refuses([...rescue, '-o', file], 'INVALID_ARGUMENT', 12);
    expect(readFileSync(file)).toEqual(content);

    await site.sql('CREATE DATABASE anew');
    execFileSync(join(debianBin, 'psql'), [
      ...site.cluster.connectionArgs,
      '-X',
      '-d',
      'anew',
      '-f',
      file,
    ]);
    expect(await rowsOf(site.cluster, `s.${table}`, 'anew')).toBe(rows);
  },
);

it('removes the scratch server of a rescue that was interrupted or killed', async () => {
  const site = await Site.create();
  const scratch = await site.sandbox.directory('scratch');
  await site.sql(`CREATE TABLE t (n int); INSERT INTO t VALUES (1)`);
  await site.backUp('full');
  const rescue = [
    'rescue',
    '-d',
    'postgres',
    '--table',
    't',
    '--into',
    'saved',
    '--scratch',
    scratch,
  ];

  await using rival = await site.cluster.connect();
  await rival.query('BEGIN; CREATE SCHEMA saved');
  for (const signal of ['SIGINT', 'SIGKILL'] as const) {
    const child = site.start(rescue);
    await site.cluster.waitUntil(`EXISTS (SELECT FROM pg_locks WHERE NOT granted)`);
    await child.kill(signal);
    expect(readdirSync(scratch)).toHaveLength(signal === 'SIGKILL' ? 1 : 0);
    // On Linux, the server notices by itself that the statement's client has gone.
    if (process.platform !== 'linux') {
      await site.sql('SELECT pg_terminate_backend(pid) FROM pg_locks WHERE NOT granted');
    }
    await site.cluster.waitUntil(`NOT EXISTS (SELECT FROM pg_locks WHERE NOT granted)`);
  }
  await rival.query('ROLLBACK');

  const pid = readFileSync(join(scratch, readdirSync(scratch)[0], 'postmaster.pid'), 'utf8').split(
    '\n',
  )[0];
  const { script } = await site.json(...rescue);
  expect(readdirSync(scratch)).toEqual([basename(script.path)]);
  await waitFor('the abandoned server to end', () => !existsSync(`/proc/${pid}`));
});

it('restores only some databases, as a cluster that is never taken for the original', async () => {
  const site = await Site.create({ initdb: [] });
  await site.sql('CREATE DATABASE shop', 'CREATE DATABASE "big one" IS_TEMPLATE true');
  await site.cluster.sql(createTable('t', 3000), 'shop');
  await site.cluster.sql(createTable('t', 30_000), 'big one');
  await site.backUp('full');
  await site.sql(
    'CREATE DATABASE later TEMPLATE shop STRATEGY FILE_COPY',
    'CREATE DATABASE unwanted',
  );
  for (const database of ['later', 'big one']) {
    await site.cluster.sql(
      ['UPDATE t SET note = id', 'DELETE FROM t WHERE id > 1500', 'VACUUM t'],
      database,
    );
  }

  const copy = await site.beside();
  await site.refuses(
    ['restore', '--copy', '-D', copy.pgdata, '--only-database', 'latr'],
    'NOT_AT_TARGET',
    21,
  );
  const { leftOut } = await site.json(
    'restore',
    '--copy',
    '-D',
    copy.pgdata,
    '--only-database',
    'later',
  );
  expect(leftOut.sort()).toEqual(['big one', 'shop', 'unwanted']);
  await recover(copy);
  expect(
    await copy.value('SELECT string_agg(datname, $$ $$ ORDER BY datname) FROM pg_database'),
  ).toBe('later postgres template0 template1');
  expect(readdirSync(join(copy.pgdata, 'base'))).toHaveLength(4);
  expect(await rowsOf(copy, 't', 'later')).toBe(await rowsOf(site.cluster, 't', 'later'));
  expect(await copy.value(`SELECT current_setting('archive_mode')`)).toBe('off');

  const segment = await copy.value('SELECT pg_walfile_name(pg_switch_wal())');
  await site.on(copy).refuses(['backup', '-b', 'full'], 'WRONG_CLUSTER', 10);
  await site.refuses(['archive-push', join(copy.pgdata, 'pg_wal', segment)], 'WRONG_CLUSTER', 10);
  await copy.stop();
  const { stderr } = await site.run(
    'restore',
    '--copy',
    '-D',
    copy.pgdata,
    '--only-database',
    'shop',
  );
  expect(stderr).toContain('is not empty');
  expect(existsSync(join(copy.pgdata, 'PG_VERSION'))).toBe(true);
});

it('brings back rows that their checks now refuse, with their collations and stored values', async () => {
  const site = await Site.create();
  await site.backUp('full');
  await site.sql(
    `CREATE EXTENSION btree_gist; CREATE SCHEMA app; CREATE COLLATION app.own FROM "C"; CREATE DOMAIN lax AS int;
     CREATE TABLE app.t (n lax, word text COLLATE app.own UNIQUE, bytes bytea, shown text GENERATED ALWAYS AS (bytes::text) STORED,
       owner int CHECK (owner = pg_backend_pid()), span int4range, EXCLUDE USING gist (owner WITH =, span WITH &&));
     SET bytea_output = escape; INSERT INTO app.t (n, word, bytes, owner) VALUES (-5, 'a', 'abc', pg_backend_pid());
     ALTER DOMAIN lax ADD CHECK (VALUE > 0) NOT VALID`,
  );
  const rows = await rowsOf(site.cluster, 'app.t');
  await site.sql('DROP SCHEMA app CASCADE');

  const { leftOut } = await site.json(
    'rescue',
    '-d',
    'postgres',
    '--table',
    't',
    '--before',
    await lastXid(site),
    '--into',
    'saved',
  );
  expect(leftOut.filter((what: string) => !what.startsWith('the owner'))).toEqual([
    'the expression of saved.t.shown',
    'constraint t_owner_check on table saved.t, which the rows now fail',
    'the name of type public.lax, which has changed since; the old one stays saved.lax',
  ]);
  expect(await rowsOf(site.cluster, 'saved.t')).toBe(rows);
  expect(
    await site.cluster.value(`SELECT count(*) FROM pg_index WHERE indrelid = 'saved.t'::regclass`),
  ).toBe('2');
  expect((await site.run('events', '-d', 'postgers')).stderr).toContain('Did you mean "postgres"');
});

it("follows the new primary after a failover, though the old one has used the same transaction's id", async () => {
  const site = await Site.create();
  await site.sql(createTable('t', 2000));
  await site.backUp('full');
  const promoted = site.on(await site.standby());
  await promoted.sql('SELECT pg_promote()');
  for (const id of [-1, -2, -3, -4]) await site.sql(insertRows('t', id, id));
  await site.archiveWal();
  await site.cluster.stop();

  await promoted.sql(insertRows('t', 2001, 2500));
  const rows = await rowsOf(promoted.cluster, 't');
  await promoted.sql('DELETE FROM t');
  const [event] = await promoted.json('events');
  expect(event).toMatchObject({ rows: 2500, timeline: 2 });
  await promoted.archiveWal();
  expect((await site.run('events')).stderr).toContain('A LATER TIMELINE EXISTS');

  // From the old primary's directory, so that only the connection says where the cluster went.
  const args = ['-d', 'postgres', '--table', 't', '--before', String(event.xid), '--into', 'saved'];
  await promoted.json('rescue', '-D', site.cluster.pgdata, ...args);
  expect(await rowsOf(promoted.cluster, 'saved.t')).toBe(rows);
});
