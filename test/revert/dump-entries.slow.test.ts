import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

import { expect, inject, it } from 'vitest';

import { privateSocket } from '#engine/drill/isolation';
import { inDatabase } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';
import { DUMP_SETTINGS, dumpSchema } from '#postgres/dump/dump-schema';
import { findPgDump } from '#postgres/dump/find-pg-dump';
import { runEncoded } from '#postgres/dump/run-encoded';

import { Cluster } from '../../sandbox/cluster.js';
import { testSandbox } from '../support/site.js';

const pgBin = process.env.PGMUSTER_DUMP_BIN ?? inject('parts').debianBin;

it.skipIf(!pgBin)('makes a database again from its entries, byte for byte', async () => {
  const sandbox = await testSandbox();
  const settings = { unix_socket_directories: '.', fsync: 'off', archive_mode: 'off' };
  const cluster = await Cluster.create(sandbox, pgBin!, 'main', { settings });
  await cluster.sql([
    `CREATE ROLE "o'wner"`,
    `CREATE TABLESPACE far LOCATION '${await sandbox.directory('far')}'`,
    `CREATE DATABASE "a=b" ENCODING 'WIN1252' TEMPLATE template0`,
    `CREATE DATABASE again ENCODING 'WIN1252' TEMPLATE template0`,
    `ALTER DATABASE "a=b" SET standard_conforming_strings = off`,
  ]);
  await cluster.sql(
    `CREATE SCHEMA "two words" AUTHORIZATION "o'wner";
     CREATE ACCESS METHOD other TYPE TABLE HANDLER heap_tableam_handler;
     CREATE TABLE "two words"."new\nliné" (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n serial, note text DEFAULT E'\\\\€')
       USING other TABLESPACE far;
     ALTER TABLE "two words"."new\nliné" OWNER TO "o'wner", ENABLE ROW LEVEL SECURITY;
     CREATE TABLE plain (id int REFERENCES "two words"."new\nliné") PARTITION BY LIST (id);
     CREATE TABLE plain_1 PARTITION OF plain FOR VALUES IN (1);
     CREATE INDEX ON plain (id);
     CREATE FUNCTION f(a int) RETURNS int LANGUAGE sql AS 'SELECT 1 -- TOC entry 1;';
     ALTER FUNCTION f OWNER TO "o'wner";
     GRANT SELECT ON plain TO "o'wner";
     DO $$BEGIN EXECUTE format('COMMENT ON TABLE plain IS %L', convert_from(decode('81', 'hex'), 'WIN1252')); END$$`,
    'a=b',
  );

  await using socket = await privateSocket(cluster.pgdata);
  const login = { ...socket.address, port: cluster.port, username: 'postgres' };
  const context = { log: () => {}, signal: new AbortController().signal };
  const connection = inDatabase(login, 'a=b');
  await using session = await Session.open(connection, context);
  const major = Number(
    await cluster.value(`SELECT current_setting('server_version_num')::int / 10000`),
  );
  const program = await findPgDump(major, pgBin, sandbox.owner);
  expect(program?.path).toBe(join(pgBin!, 'pg_dump'));
  const entries = await dumpSchema(program!, { connection, session }, context.signal);

  const table = entries.find(({ kind, name }) => kind === 'TABLE' && name === 'new\nliné')!;
  expect(table).toMatchObject({
    schema: 'two words',
    owner: "o'wner",
    section: 'pre-data',
    catalog: 1259,
  });
  expect(entries.find(({ kind }) => kind === 'FK CONSTRAINT')).toMatchObject({
    section: 'post-data',
    dependencies: expect.arrayContaining([table.id]),
  });

  await using target = await Session.open(inDatabase(login, 'again'), context);
  await target.set(DUMP_SETTINGS);
  await target.begin();
  for (const { sql } of entries) await runEncoded(target, sql);
  await target.commit();

  const dump = (name: string) =>
    execFileSync(program!.path, [...cluster.connectionArgs, '-s', `dbname='${name}'`], {
      env: { PGOPTIONS: '-c standard_conforming_strings=on' },
    })
      .toString('latin1')
      .replace(/^\\(un)?restrict .*/gm, '');
  expect(dump('again')).toBe(dump('a=b'));
  expect(dump('again')).toContain('\x81');
});
