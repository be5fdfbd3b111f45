import { sum } from '#common/units';

import type { CatalogChange, CatalogReplica } from './catalog-replica.js';
import { DatabaseTables } from './names.js';

/** How many row versions a transaction wrote in one file. The files of TOAST tables and catalogs count too. */
export interface RowCount {
  readonly kind: 'insert' | 'delete' | 'update';
  readonly database: number;
  readonly filenode: number;
  rows: number;
}

/** A count while its transaction runs. `move` counts the updated rows that left a partition. */
export interface Tally extends Omit<RowCount, 'kind'> {
  readonly kind: RowCount['kind'] | 'move';
}

export function addCount(
  counts: Tally[],
  kind: Tally['kind'],
  database: number,
  filenode: number,
  rows: number,
): void {
  const same = counts.findLast((one) => one.filenode === filenode && one.kind === kind);
  if (same) same.rows += rows;
  else counts.push({ kind, database, filenode, rows });
}

/** The rows that were deleted or updated. */
export function harmedRows(tallies: readonly Tally[]): number {
  return sum(tallies, ({ kind, rows }) => (kind === 'delete' || kind === 'update' ? rows : 0));
}

export function isRowCount(tally: Tally): tally is RowCount {
  return tally.kind !== 'move';
}

/**
 * A row that changes partitions is one update, of the partition that it leaves. WAL shows its arrival
 * as a plain insert, so as many inserts as there were moves are taken off the same partitioned table.
 * A partition that only received such rows is listed with an update of 0 rows.
 */
export async function withoutMoves(
  replica: CatalogReplica,
  tallies: readonly Tally[],
  changes: readonly CatalogChange[],
): Promise<RowCount[]> {
  const counts = tallies.map((tally) => ({ ...tally }));
  const database = counts.find(({ kind }) => kind === 'move')!.database;
  const tables = await DatabaseTables.of(replica, database);
  const roots = new Map<Tally, number | undefined>();
  for (const count of counts) {
    const table = await tables.ownerOf(count.filenode, changes);
    roots.set(count, table && (await tables.lineOf(table))[0]!.oid);
  }

  for (const [root, family] of Map.groupBy(counts, (count) => roots.get(count))) {
    if (root === undefined) continue;
    let moves = sum(family, ({ kind, rows }) => (kind === 'move' ? rows : 0));
    for (const insert of family.filter(({ kind }) => kind === 'insert')) {
      const arrived = Math.min(moves, insert.rows);
      if (arrived > 0) addCount(counts, 'update', database, insert.filenode, 0);
      insert.rows -= arrived;
      moves -= arrived;
    }
  }
  return counts.filter(isRowCount).filter(({ kind, rows }) => kind !== 'insert' || rows > 0);
}
