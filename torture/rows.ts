import pg from 'pg';

import type { Cluster } from '../sandbox/cluster.js';
import { Finding } from './verdicts.js';

/** A digest of each table's rows, by "database.table", and the tablespaces and open transactions. */
export type Rows = Readonly<Record<string, string>>;

/** In place of an expected value. */
export const ANYTHING = 'anything';

const DIGEST = `format('%s rows, %s', count(*), sum(hashtextextended(r::text, 0)::numeric))`;

export function digestOf(cluster: Cluster, table: string): Promise<string> {
  return cluster.value(`SELECT ${DIGEST} FROM ${table} AS r`);
}

export async function namesOf(
  cluster: Cluster,
  query: string,
  database?: string,
): Promise<string[]> {
  return (await cluster.sql(query, database)).map((row) => String(Object.values(row)[0])).sort();
}

/** A drop that a crash has cut short leaves a database that takes no connections. */
export function databasesOf(cluster: Cluster): Promise<string[]> {
  return namesOf(
    cluster,
    'SELECT datname FROM pg_database WHERE datallowconn AND datconnlimit > -2',
  );
}

/**
 * Reads each table twice, and fails if its index gives another count than its heap. No recovery
 * keeps the rows of an unlogged table, so they are not part of the result.
 */
export async function readRows(cluster: Cluster, isRestored = false): Promise<Rows> {
  const rows: Record<string, string> = {
    tablespaces: (await namesOf(cluster, 'SELECT spcname FROM pg_tablespace')).join(),
    prepared: (await namesOf(cluster, 'SELECT gid FROM pg_prepared_xacts')).join(),
    beat: await cluster.value('SELECT n FROM ledger.beat'),
  };

  for (const database of await databasesOf(cluster)) {
    await using client = await cluster.connect(database);
    const ask = async (sql: string): Promise<Array<Record<string, string>>> =>
      (await client.query<Record<string, string>>(sql)).rows;
    await ask('SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off');
    rows[database] = 'exists';

    for (const { name, kind } of await ask(
      `SELECT relname AS name, relpersistence AS kind FROM pg_class
       WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace`,
    )) {
      const [{ count, digest, indexed } = {}] = await ask(
        `SELECT count(*), ${DIGEST} AS digest,
                (SELECT count(*) FROM ${name} WHERE id > -1000000) AS indexed FROM ${name} AS r`,
      );
      const table = `${database}.${name}`;
      if (count !== indexed) {
        throw new Finding(`${table} has ${count} rows, and ${indexed} by index`);
      }

      const isAsExpected = kind === 'u' && (!isRestored || count === '0');
      rows[table] = isAsExpected ? 'unlogged' : digest!;
    }
  }
  return rows;
}

export async function assertRows(
  cluster: Cluster,
  expected: Rows,
  isRestored: boolean,
): Promise<void> {
  await compareRows(cluster, expected, isRestored).catch((error: unknown) => {
    throw error instanceof pg.DatabaseError
      ? new Finding('the rows cannot be read', error.message)
      : error;
  });
}

async function compareRows(cluster: Cluster, expected: Rows, isRestored: boolean): Promise<void> {
  const found = await readRows(cluster, isRestored);
  const differences = Object.keys({ ...expected, ...found })
    .filter((key) => found[key] !== expected[key] && expected[key] !== ANYTHING)
    .map((key) => `${key}: expected ${expected[key]}, found ${found[key]}`);
  if (differences.length > 0) throw new Finding('WRONG ROWS', differences.join('\n'));

  // Raises an error at the first index that disagrees with its table.
  await cluster.sql(
    `SELECT ledger.bt_index_check(oid, true) FROM pg_class
     WHERE relkind = 'i' AND relpersistence = 'p' AND relnamespace = 'public'::regnamespace`,
  );
  // PostgreSQL 14 brought it.
  if ((await cluster.value(`SELECT to_regproc('ledger.verify_heapam')`)) === 'null') return;
  const damage = await cluster.sql(
    `SELECT relname, v.* FROM pg_class c, ledger.verify_heapam(c.oid) v
     WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace`,
  );
  if (damage.length > 0) throw new Finding('amcheck finds damage', JSON.stringify(damage));
}
