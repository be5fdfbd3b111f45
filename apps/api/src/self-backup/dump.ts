import { sql, type Kysely, type RawBuilder } from 'kysely';

import type { Tables } from '../database/schema.js';
import type { Rows } from './copy-format.js';
import { TABLES, sqlName } from './tables.js';

export interface Column {
  readonly name: string;
  readonly type: string;
  /** The sequence that numbers it, if it has one. */
  readonly sequence: string | null;
}

export function tableNamed(name: string): RawBuilder<unknown> {
  return sql.id('pgmuster', name);
}

/** Makes the text of each value one that any other server reads back exactly. */
export async function usePortableText(transaction: Kysely<Tables>): Promise<void> {
  await sql`
    SELECT set_config('DateStyle', 'ISO', true), set_config('IntervalStyle', 'postgres', true),
           set_config('TimeZone', 'UTC', true), set_config('extra_float_digits', '3', true)`.execute(
    transaction,
  );
}

/** Those that a row is written with, which leaves out the computed ones. */
export async function columnsOf(database: Kysely<Tables>, table: string): Promise<Column[]> {
  const { rows } = await sql<Column>`
    SELECT attname AS name, format_type(atttypid, atttypmod) AS type,
           pg_get_serial_sequence(attrelid::regclass::text, attname) AS sequence
      FROM pg_attribute
     WHERE attrelid = format('pgmuster.%I', ${table}::text)::regclass
       AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
     ORDER BY attnum`.execute(database);
  return rows;
}

/** All rows of a table, or those of one part of it. */
export async function readRows(
  database: Kysely<Tables>,
  table: string,
  columns: readonly string[],
  part?: number,
): Promise<Rows> {
  const values = sql.join(columns.map((name) => sql`${sql.id(name)}::text`));
  const ofPart = sql`
    WHERE sequence >= ${part}::bigint * pgmuster.part_size() AND sequence < (${part}::bigint + 1) * pgmuster.part_size()
    ORDER BY sequence`;
  const { rows } = await sql<{ row: Rows[number] }>`
    SELECT to_json(ARRAY[${values}]) AS row FROM ${tableNamed(table)} ${part === undefined ? sql`` : ofPart}`.execute(
    database,
  );
  return rows.map(({ row }) => row);
}

/** The indexes of the parts that have rows, found by one step through the index for each. */
export async function allParts(database: Kysely<Tables>, table: string): Promise<number[]> {
  const first = sql`SELECT min(sequence) / pgmuster.part_size() FROM ${tableNamed(table)}`;
  const { rows } = await sql<{ part: string }>`
    WITH RECURSIVE parts (part) AS (
      (${first})
      UNION ALL
      SELECT (${first} WHERE sequence >= (part + 1) * pgmuster.part_size()) FROM parts WHERE part IS NOT NULL
    ) SELECT part FROM parts WHERE part IS NOT NULL`.execute(database);
  return rows.map(({ part }) => Number(part));
}

/** Changes whenever a watched column does. */
export async function watchedDigest(database: Kysely<Tables>): Promise<string> {
  const lines = [...TABLES].flatMap(([name, keeping]) => {
    if (keeping.as !== 'whole') return [];
    const { watched } = keeping;
    const columns =
      watched === 'all' ? sql`t.*` : sql.join(watched.map((column) => sql.id(sqlName(column))));
    return sql`SELECT ${name}::text || ROW(${columns})::text AS line FROM ${tableNamed(name)} t`;
  });
  const { rows } = await sql<{ digest: string }>`
    SELECT encode(sha256(convert_to(string_agg(line, '' ORDER BY line COLLATE "C"), 'UTF8')), 'hex') AS digest
      FROM (${sql.join(lines, sql` UNION ALL `)}) lines`.execute(database);
  return rows[0]!.digest;
}
