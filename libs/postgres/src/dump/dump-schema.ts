import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { buffer, text } from 'node:stream/consumers';

import { PgmusterError } from '#common/errors';

import type { ConnectionSettings } from '../client/connection-settings.js';
import type { Session } from '../client/session.js';
import { readArchive } from './archive-contents.js';
import { toEntry, type DumpEntry } from './dump-entry.js';
import type { PgDump } from './find-pg-dump.js';

/** The settings under which the SQL of the entries means what it meant in their database. */
export const DUMP_SETTINGS = {
  search_path: '',
  standard_conforming_strings: 'on',
  check_function_bodies: 'off',
  xmloption: 'content',
  array_nulls: 'on',
  lc_monetary: 'C',
  DateStyle: 'ISO, YMD',
  IntervalStyle: 'postgres',
  row_security: 'off',
};

/** These entries only set up pg_restore's session. */
const PREAMBLE = new Set([
  'ENCODING',
  'STDSTRINGS',
  'SEARCHPATH',
  'DATABASE',
  'DATABASE PROPERTIES',
]);

const OPTIONS = '-c standard_conforming_strings=on -c lc_monetary=C -c quote_all_identifiers=off';

/** A database of a scratch server, which asks for no password. */
export interface DumpSource {
  readonly connection: ConnectionSettings;
  /** A session in the same database. */
  readonly session: Session;
}

/**
 * All definitions of a database, in an order in which they can be made. Only the catalogs are read,
 * so the server may be a hot standby, and may lack the files of its tables.
 */
export async function dumpSchema(
  program: PgDump,
  { connection, session }: DumpSource,
  signal: AbortSignal,
): Promise<DumpEntry[]> {
  const encoding = await session.one<{ id: number; name: string }>(
    `SELECT pg_catalog.pg_char_to_encoding(name) AS id, name FROM pg_catalog.getdatabaseencoding() AS name`,
  );
  const args = [
    '--schema-only',
    '--format=custom',
    '--compress=0',
    '--no-password',
    // A subscription's definition holds a password.
    '--no-subscriptions',
    // Only a prepared transaction can hold a lock in a scratch server, and it never lets go.
    '--lock-wait-timeout=60000',
    `--encoding=${encoding.name}`,
  ];
  return readArchive(await runPgDump(program, args, connection, signal))
    .filter(({ kind }) => !PREAMBLE.has(kind))
    .map((item) => toEntry(item, encoding.id));
}

async function runPgDump(
  { path, owner }: PgDump,
  args: readonly string[],
  { host, port, username, dbname, variables }: ConnectionSettings,
  signal: AbortSignal,
): Promise<Buffer> {
  // A private socket is reached through a descriptor of this process, which pg_dump gets as its number 3.
  const descriptor = /^\/proc\/self\/fd\/(\d+)$/.exec(host ?? '')?.[1];
  // The user's own variables lead to the running server.
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('PG'));
  const child = spawn(path, [...args, ...(dbname === undefined ? [] : [`--dbname=${dbname}`])], {
    ...owner,
    signal,
    cwd: '/',
    stdio: ['ignore', 'pipe', 'pipe', descriptor === undefined ? 'ignore' : Number(descriptor)],
    env: {
      ...Object.fromEntries(inherited),
      PGHOST: descriptor === undefined ? host : '/proc/self/fd/3',
      PGPORT: port?.toString(),
      PGUSER: username,
      PGSSLMODE: 'disable',
      PGOPTIONS: `${variables?.PGOPTIONS ?? ''} ${OPTIONS}`,
    },
  });
  const [[exitCode], archive, complaint] = await Promise.all([
    once(child, 'exit') as Promise<[number | null]>,
    buffer(child.stdout!),
    text(child.stderr!),
  ]);
  if (exitCode === 0) return archive;

  const lines = complaint.trim().split('\n');
  const reason = lines.find((line) => line.includes('error:')) ?? lines[0];
  throw new PgmusterError('QUERY_FAILED', `pg_dump could not read the definitions: ${reason}`, {
    facts: { program: path },
    hint: "Check that this pg_dump is of the cluster's version, and that the cluster's extensions are installed on this host.",
  });
}
