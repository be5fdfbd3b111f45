import { sql, type Kysely, type Migration } from 'kysely';

import { PgmusterError } from '#common/errors';
import { productVersion } from '#common/installation';

import type { Tables } from '../database/schema.js';
import type { Copy, Part, Rows, SavedTable } from './copy-format.js';
import { columnsOf, tableNamed, usePortableText, type Column } from './dump.js';

/** By table, the rows that a recovery could not bring back. */
export type Losses = Map<string, number>;

interface ForeignKey {
  readonly name: string;
  readonly table: string;
  readonly definition: string;
  /** Deletes the rows that refer to one that is not there. */
  readonly deleteOrphans: string;
}

export function assertKnownSchema(copy: Copy, migrations: Record<string, Migration>): void {
  const unknown = copy.migrations.filter((name) => !Object.hasOwn(migrations, name));
  if (unknown.length === 0) return;

  throw new PgmusterError(
    'FORMAT_TOO_NEW',
    `the backup is of pgmuster ${copy.version}, and this server lacks its migration ${unknown.join(', ')}`,
    {
      facts: { backupVersion: copy.version, serverVersion: productVersion() },
      hint: `Install pgmuster ${copy.version} or later, and run this again.`,
    },
  );
}

/**
 * Replaces all tables with those of a copy. They are made as they were at its time, and then go
 * through the later migrations as a database that was never lost would have.
 */
export async function loadCopy(
  transaction: Kysely<Tables>,
  copy: Copy,
  readPart: (part: Part) => Promise<Rows | undefined>,
  migrations: Record<string, Migration>,
): Promise<Losses> {
  assertKnownSchema(copy, migrations);
  const plain = transaction.withoutPlugins();
  const names = Object.keys(migrations).sort();
  await usePortableText(transaction);
  await dropEverything(transaction);
  for (const name of copy.migrations) await migrations[name]!.up(plain);

  // Without them the tables load in any order, and also when a part is lost.
  const keys = await foreignKeys(transaction);
  for (const { table, name } of keys) {
    await sql`ALTER TABLE ${tableNamed(table)} DROP CONSTRAINT ${sql.id(name)}`.execute(plain);
  }
  const losses: Losses = new Map();
  for (const table of copy.tables) {
    addLoss(losses, table.name, await loadTable(transaction, table, readPart));
  }
  if (losses.size > 0) await deleteOrphans(plain, keys, losses);
  for (const { table, name, definition } of keys) {
    await sql`ALTER TABLE ${tableNamed(table)} ADD CONSTRAINT ${sql.id(name)} ${sql.raw(definition)}`.execute(
      plain,
    );
  }

  for (const name of names) if (!copy.migrations.includes(name)) await migrations[name]!.up(plain);
  return losses;
}

export function addLoss(losses: Losses, table: string, rows: number): void {
  if (rows > 0) losses.set(table, (losses.get(table) ?? 0) + rows);
}

/** The schema stays, since the role may not be allowed to make one. So does the list of applied migrations. */
async function dropEverything(transaction: Kysely<Tables>): Promise<void> {
  const { rows } = await sql<{ statement: string }>`
    SELECT format('DROP TABLE IF EXISTS pgmuster.%I CASCADE', tablename) AS statement
      FROM pg_tables WHERE schemaname = 'pgmuster' AND tablename !~ '^kysely_'
    UNION ALL
    SELECT format('DROP ROUTINE IF EXISTS %s CASCADE', oid::regprocedure)
      FROM pg_proc WHERE pronamespace = 'pgmuster'::regnamespace`.execute(transaction);
  for (const { statement } of rows) await sql.raw(statement).execute(transaction);
}

/** Returns how many of its rows are in parts that cannot be read. */
async function loadTable(
  transaction: Kysely<Tables>,
  { name, columns: saved, rows, parts }: SavedTable,
  readPart: (part: Part) => Promise<Rows | undefined>,
): Promise<number> {
  const present = await columnsOf(transaction, name);
  const columns = saved.map((column) => present.find((one) => one.name === column));
  // A migration may have put rows in.
  await sql`DELETE FROM ${tableNamed(name)}`.execute(transaction);
  await insert(transaction, name, columns, rows);

  let lost = 0;
  for (const part of parts) {
    const ofPart = await readPart(part);
    if (ofPart) await insert(transaction, name, columns, ofPart);
    else lost += part.rows;
  }

  for (const column of present.filter(({ sequence }) => sequence !== null)) {
    await sql`SELECT setval(${column.sequence}::regclass, max(${sql.id(column.name)})) FROM ${tableNamed(name)}`.execute(
      transaction,
    );
  }
  return lost;
}

/** A column is undefined, and left out, if somebody had added it to the lost database by hand. */
async function insert(
  transaction: Kysely<Tables>,
  table: string,
  columns: ReadonlyArray<Column | undefined>,
  rows: Rows,
): Promise<void> {
  const names = columns.flatMap((column) => (column ? sql.id(column.name) : []));
  const values = columns.flatMap((column, i) =>
    column ? sql`(saved ->> ${sql.lit(i)})::${sql.raw(column.type)}` : [],
  );
  await sql`
    INSERT INTO ${tableNamed(table)} (${sql.join(names)}) OVERRIDING SYSTEM VALUE
    SELECT ${sql.join(values)} FROM jsonb_array_elements(${JSON.stringify(rows)}::jsonb) AS saved`.execute(
    transaction,
  );
}

async function foreignKeys(transaction: Kysely<Tables>): Promise<ForeignKey[]> {
  const listOf = (alias: string, table: string, numbers: string): unknown => sql`(
    SELECT string_agg(format('%s.%I', ${alias}::text, attname), ', ' ORDER BY array_position(${sql.ref(numbers)}, attnum))
      FROM pg_attribute WHERE attrelid = ${sql.ref(table)} AND attnum = ANY (${sql.ref(numbers)}))`;
  const { rows } = await sql<ForeignKey>`
    SELECT conname AS name, relname AS table, pg_get_constraintdef(k.oid) AS definition,
           format('DELETE FROM %1$s child WHERE ROW(%3$s) IS NOT NULL AND NOT EXISTS (SELECT FROM %2$s parent WHERE (%4$s) = (%3$s))',
                  conrelid::regclass, confrelid::regclass,
                  ${listOf('child', 'conrelid', 'conkey')}, ${listOf('parent', 'confrelid', 'confkey')}) AS delete_orphans
      FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid
     WHERE contype = 'f' AND connamespace = 'pgmuster'::regnamespace`.execute(transaction);
  return rows;
}

/** Such as the log of a workflow whose own row is lost. Deleting one may orphan another. */
async function deleteOrphans(
  transaction: Kysely<Tables>,
  keys: readonly ForeignKey[],
  losses: Losses,
): Promise<void> {
  let deleted: number;
  do {
    deleted = 0;
    for (const key of keys) {
      const { numAffectedRows } = await sql.raw(key.deleteOrphans).execute(transaction);
      addLoss(losses, key.table, Number(numAffectedRows));
      deleted += Number(numAffectedRows);
    }
  } while (deleted > 0);
}
