import type { TableName } from '#postgres/catalogs/identifiers';

import type { ColumnId } from './table-parts.js';

/** A table, view or sequence that a transaction dropped, or a table that it took columns from. */
export interface LostRelation {
  readonly oid: number;
  /** From the partitioned table at the top down to itself, as they were called before the transaction. */
  readonly names: readonly TableName[];
  readonly isDropped: boolean;
  readonly isSequence: boolean;
  /** Its files, and those of its TOAST table and indexes. */
  readonly files: readonly number[];
  /** --table and --except-table let it through. */
  readonly isWanted: boolean;
}

/** What WAL says that a transaction dropped. */
export interface Losses {
  readonly relations: readonly LostRelation[];
  readonly columns: readonly ColumnId[];
  readonly hasSchema: boolean;
  /** The OIDs of the relations that it made. */
  readonly made: readonly number[];
  /** What the user must know about rows that it changed, and that are not taken back. */
  readonly notes: readonly string[];
}

/** The files that the scratch server needs. A sequence's is one page, and any table may draw on it. */
export function filesOf(losses: Losses | undefined): number[] {
  const needed = losses?.relations.filter(({ isWanted, isSequence }) => isWanted || isSequence);
  return needed?.flatMap(({ files }) => files) ?? [];
}
