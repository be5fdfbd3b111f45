/** What a revert is asked and what it answers. Nothing here holds a row, so all of it may travel to the API. */

/** What the transactions of a span did to the table that picks them. */
export const CHANGE_KINDS = ['insert', 'update', 'delete', 'truncate'] as const;
export type ChangeKind = (typeof CHANGE_KINDS)[number];

export const CONFLICT_CHOICES = ['refuse', 'skip', 'overwrite'] as const;
export type ConflictChoice = (typeof CONFLICT_CHOICES)[number];

/** Why a row cannot simply be taken back, in words that follow "3 row(s)". */
export const CONFLICT_CAUSES = {
  changed: 'changed again since',
  gone: 'gone since',
  'key-taken': 'whose key or unique value another row has now',
  'parent-gone': 'whose parent row is gone',
  'has-children': 'that other rows refer to now',
  check: 'that would break a check',
} as const;
export type ConflictCause = keyof typeof CONFLICT_CAUSES;

/** What a revert does to one table. The partitions of a table count as that table. */
export interface TableRevert {
  /** `schema.name` as SQL needs it. */
  readonly table: string;
  /** Rows that the revert puts back, changes back and takes away. */
  readonly inserted: number;
  readonly updated: number;
  readonly deleted: number;
  /** Rows that are as they were before the accident already. */
  readonly unchanged: number;
  /** Each is either skipped or overwritten. */
  readonly conflicts: number;
  /** The conflicts in which the old values replace later ones. They count as written rows too. */
  readonly overwritten: number;
  readonly causes: Readonly<Partial<Record<ConflictCause, number>>>;
}

export interface RevertSummary {
  readonly database: string;
  /** `preview` has written nothing, and `unchanged` has found nothing to write. */
  readonly outcome: 'preview' | 'reverted' | 'unchanged';
  /** The revert's own transaction, once that has committed. */
  readonly xid: number | null;
  /** How many transactions are taken back, and the first hundred of them. */
  readonly transactions: number;
  readonly xids: readonly number[];
  readonly tables: readonly TableRevert[];
  /** The dropped objects that come back, such as "table public.orders". */
  readonly objects: readonly string[];
  /** What does not come back as it was, and what the user must do next. */
  readonly notes: readonly string[];
  /** A file on the database's host with the three versions of each row in conflict. */
  readonly conflictsFile?: string;
}
