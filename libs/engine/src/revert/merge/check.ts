import type { ConflictCause } from '#catalog/revert';

import type { TableMerge } from './table-merge.js';

/** Finds the staged rows of one table that would break one constraint. */
export interface Check {
  readonly merge: TableMerge;
  readonly cause: ConflictCause;
  /** Runs first, so that the query sees what those whom it waited for have committed. */
  readonly lock?: string;
  readonly query: string;
}
