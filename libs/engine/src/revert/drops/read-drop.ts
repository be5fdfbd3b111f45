/** Reads what a transaction dropped from the scratch server, which is stopped just before and just after its commit. */
import { join } from 'node:path';

import { hasCode } from '#common/errors';
import type { Session } from '#postgres/client/session';
import type { DumpSource } from '#postgres/dump/dump-schema';
import type { PgDump } from '#postgres/dump/find-pg-dump';

import { copyOut, withColumns } from './copy-rows.js';
import type { ColumnToAdd } from './definitions-of.js';
import type { Drop, DroppedRelation, NarrowedTable, Relation } from './drop.js';
import { compareSnapshots } from './lost-definitions.js';
import { readReferences, readRelations } from './read-relations.js';
import { takeSnapshot } from './snapshot.js';
import { inOwnEncoding, readColumns, type ColumnId, type DroppedColumn } from './table-parts.js';

/** What WAL says that a transaction dropped. */
export interface Dropped {
  readonly xid: number;
  readonly lsn: number;
  readonly relations: readonly number[];
  readonly columns: readonly ColumnId[];
  /** The relations, dropped or left with fewer columns, that --table and --except-table let through. */
  readonly wanted: ReadonlySet<number>;
}

export interface DropSource extends DumpSource {
  readonly program: PgDump;
  /** The folder for files of rows. */
  readonly spool: string;
  readonly signal: AbortSignal;
}

/** Call this just before the commit, and what it returns just after. */
export async function readDrop(source: DropSource, dropped: Dropped): Promise<() => Promise<Drop>> {
  const { program, session, signal } = source;
  const { xid, lsn, wanted } = dropped;
  const fileOf = ({ oid }: Relation): string => join(source.spool, `dropped-${xid}-${oid}`);
  const before = await takeSnapshot(program, source, dropped.columns, signal);

  const relations: DroppedRelation[] = [];
  for (const relation of await readRelations(session, dropped.relations)) {
    relations.push(
      await withContents(session, relation, wanted.has(relation.oid), fileOf(relation)),
    );
  }
  const withRows = relations.filter(({ rows }) => rows).map(({ oid }) => oid);
  const references = await readReferences(session, withRows);

  const columns = await readColumns(
    session,
    dropped.columns.filter(({ table }) => !dropped.relations.includes(table)),
  );
  const tables = await readRelations(session, [...new Set(columns.map(({ table }) => table))]);
  const readable = new Set(
    tables
      .filter(({ oid, kind, isUnlogged }) => kind === 'r' && !isUnlogged && wanted.has(oid))
      .map(({ oid }) => oid),
  );
  const lost: ColumnToAdd[] = [];
  for (const column of columns) {
    const holders = columns.filter(
      ({ table, name }) => readable.has(table) && name === column.name,
    );
    lost.push({ ...column, filler: await fillerOf(session, column, holders) });
  }
  const narrowed: NarrowedTable[] = [];
  for (const table of tables) {
    const own = { ...table, lost: lost.filter((column) => column.table === table.oid) };
    narrowed.push(readable.has(table.oid) ? await withValues(session, own, fileOf(table)) : own);
  }

  return async () => {
    const after = await takeSnapshot(program, source, dropped.columns, signal);
    const difference = compareSnapshots(before, after, lost);
    return {
      xid,
      lsn,
      wanted,
      objects: before.objects,
      relations,
      narrowed,
      references,
      ...difference,
    };
  };
}

async function withContents(
  session: Session,
  relation: Relation,
  isWanted: boolean,
  file: string,
): Promise<DroppedRelation> {
  const { kind, name, columns, isUnlogged, extension } = relation;
  if (isUnlogged || extension !== null) return relation;
  if (kind === 'S') {
    const position = await session.one<{ value: string; isCalled: boolean }>(
      `SELECT last_value::text AS value, is_called AS "isCalled" FROM ${name}`,
    );
    return { ...relation, position };
  }
  if (kind !== 'r' || !isWanted) return relation;
  const count = await copyOut(session, withColumns(name, columns), file);
  return { ...relation, rows: { file, columns, count } };
}

async function withValues(
  session: Session,
  table: NarrowedTable,
  file: string,
): Promise<NarrowedTable> {
  const names = new Set(table.lost.map(({ name }) => name));
  const key = table.keys.find((one) => !one.some((name) => names.has(name)));
  const stored = table.lost.filter(({ isGenerated }) => !isGenerated).map(({ name }) => name);
  if (stored.length === 0) return table;

  const columns = [...(key ?? []), ...stored];
  // Without a key the values are of no use, but it matters whether there were any.
  const query = `(SELECT ${columns.join(', ')} FROM ONLY ${table.name} ${key ? '' : 'LIMIT 1'})`;
  return { ...table, key, rows: { file, columns, count: await copyOut(session, query, file) } };
}

/** A domain may refuse null, and an identity does. Any old value serves until each row has its own. */
async function fillerOf(
  session: Session,
  column: DroppedColumn,
  holders: readonly DroppedColumn[],
): Promise<Buffer | undefined> {
  if (column.isInherited || column.isGenerated) return undefined;
  if (column.identity) return Buffer.from('0');
  if (!column.isDomain || (await takesNull(session, column.type))) return undefined;

  for (const { tableName, name } of holders) {
    const [row] = await session.query<{ literal: Buffer | null }>(
      `SELECT ${inOwnEncoding(`quote_literal(${name})`)} AS literal FROM ONLY ${tableName} LIMIT 1`,
    );
    if (row?.literal) return row.literal;
  }
  return undefined;
}

async function takesNull(session: Session, type: string): Promise<boolean> {
  try {
    await session.query(`SELECT NULL::${type}`);
    return true;
  } catch (error) {
    if (hasCode(error, 'QUERY_FAILED')) return false;
    throw error;
  }
}
