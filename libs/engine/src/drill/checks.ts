import pg from 'pg';

import { PgmusterError, hasCode, type Facts } from '#common/errors';
import { inDatabase, type ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';

import type { Surroundings } from '../operation.js';

/** A query that returns one row, whose first column is true. */
export interface SqlCheck {
  readonly name: string;
  readonly sql: string;
  readonly database?: string;
  /** In seconds. A check that hangs would hold its cluster's other work up. */
  readonly timeout?: number;
}

const DEFAULT_TIMEOUT = 1800;

export interface CheckReport {
  readonly databases: number;
  readonly tables: number;
  readonly indexes: number;
  /** The names of the SQL checks, all of which have passed. */
  readonly checks: readonly string[];
}

const RELATIONS = `
  SELECT c.oid, c.oid::regclass::text AS name, relkind = 'i' AS "isIndex"
    FROM pg_class c JOIN pg_am a ON a.oid = relam LEFT JOIN pg_index i ON indexrelid = c.oid
   WHERE relpersistence <> 't'
     AND (relkind = 'i' AND amname = 'btree' AND indisvalid AND indisready AND indislive
          OR relkind IN ('r', 'm', 't') AND amname = 'heap'
             AND current_setting('server_version_num')::int >= 140000)`;

/** Runs amcheck on every database, and then the cluster's own checks. Throws at the first fault. */
export async function runChecks(
  surroundings: Surroundings,
  superuser: ConnectionSettings,
  checks: readonly SqlCheck[],
): Promise<CheckReport> {
  await using first = await Session.open(superuser, surroundings);
  const databases = await reachableDatabases(first);

  const counts = { databases: databases.length, tables: 0, indexes: 0 };
  for (const datname of databases) {
    await using session = await Session.open(inDatabase(superuser, datname), surroundings);
    for await (const kind of amcheck(session, datname)) counts[kind]++;
  }
  surroundings.log('info', `amcheck passed ${counts.tables} tables and ${counts.indexes} indexes`);

  for (const check of checks) {
    const connection =
      check.database === undefined ? superuser : inDatabase(superuser, check.database);
    await sqlCheck(surroundings, connection, check);
    surroundings.log('info', `the check "${check.name}" passed`);
  }
  return { ...counts, checks: checks.map(({ name }) => name) };
}

/** No client can name a database whose name is not UTF-8, so the drill's copy gets another name. */
async function reachableDatabases(session: Session): Promise<string[]> {
  await session.query(`SET client_encoding = 'SQL_ASCII'; SET default_transaction_read_only = off`);
  const rows = await session.query<{ oid: number; datname: string }>(
    'SELECT oid, datname FROM pg_database WHERE datallowconn AND datconnlimit <> -2 ORDER BY 2',
  );

  for (const row of rows.filter(({ datname }) => datname.includes('\uFFFD'))) {
    row.datname = `database ${row.oid}`;
    await session.query('UPDATE pg_database SET datname = $1 WHERE oid = $2', [
      row.datname,
      row.oid,
    ]);
  }
  return rows.map(({ datname }) => datname);
}

async function* amcheck(session: Session, database: string): AsyncGenerator<'tables' | 'indexes'> {
  // Their locks would hold the checks up for ever.
  const prepared = 'SELECT gid FROM pg_prepared_xacts WHERE database = current_database()';
  for (const { gid } of await session.query<{ gid: string }>(prepared)) {
    await session.query(`ROLLBACK PREPARED ${pg.escapeLiteral(gid)}`);
  }

  const schema = await installAmcheck(session);
  for (const { oid, name, isIndex } of await session.query<{
    oid: number;
    name: string;
    isIndex: boolean;
  }>(RELATIONS)) {
    // The first reports a fault as an error, and the second as a row.
    const query = isIndex
      ? `SELECT ${schema}.bt_index_check($1::oid, true)`
      : `SELECT format('block %s: %s', blkno, msg) AS msg FROM ${schema}.verify_heapam($1::oid, true) LIMIT 1`;
    const fault = await session
      .query<{ msg?: string }>(query, [oid])
      .then(([row]) => row?.msg, refusalOf);
    if (fault !== undefined) {
      throw drillFailed(`amcheck finds "${name}" damaged: ${fault}`, { database, relation: name });
    }
    yield isIndex ? 'indexes' : 'tables';
  }
}

/** Returns the extension's schema, quoted. */
async function installAmcheck(session: Session): Promise<string> {
  if (
    (await session.query(`SELECT FROM pg_available_extensions WHERE name = 'amcheck'`)).length === 0
  ) {
    throw new PgmusterError('UNSUPPORTED_CLUSTER', 'this PostgreSQL has no amcheck extension', {
      hint: "Install PostgreSQL's contrib modules on the host that runs drills.",
    });
  }

  await session.query('SET default_transaction_read_only = off');
  await session.query(
    'CREATE EXTENSION IF NOT EXISTS amcheck SCHEMA pg_catalog; ALTER EXTENSION amcheck UPDATE',
  );
  const { schema } = await session.one<{ schema: string }>(
    `SELECT extnamespace::regnamespace::text AS schema FROM pg_extension WHERE extname = 'amcheck'`,
  );
  return schema;
}

async function sqlCheck(
  surroundings: Surroundings,
  connection: ConnectionSettings,
  { name, sql, timeout = DEFAULT_TIMEOUT }: SqlCheck,
): Promise<void> {
  await using session = await Session.open(connection, surroundings);
  await session.query(`SELECT set_config('statement_timeout', $1, false)`, [`${timeout}s`]);
  await session.query('RESET search_path');

  // Several statements have no one list of rows.
  const judge = (rows: object[] | undefined): string | undefined => {
    if (rows?.length !== 1) return 'it must be one query that returns one row';
    return Object.values(rows[0]!)[0] === true ? undefined : 'it did not return true';
  };
  const fault = await session.query(sql).then(judge, refusalOf);
  if (fault !== undefined) {
    throw drillFailed(`the check "${name}" failed: ${fault}`, { check: name });
  }
}

function refusalOf(error: unknown): string {
  if (hasCode(error, 'QUERY_FAILED')) return error.message;
  throw error;
}

function drillFailed(message: string, facts: Facts): PgmusterError {
  return new PgmusterError('DRILL_FAILED', message, {
    facts,
    hint: 'Run the same check on the live cluster. If it passes there, take a new full backup and drill again.',
  });
}
