import type { ColumnToAdd } from './definitions-of.js';
import type { Difference } from './lost-definitions.js';
import type { ObjectList } from './object-list.js';

/** A table, view or sequence that was dropped, or a table that lost columns, as it was just before. */
export interface Relation {
  readonly oid: number;
  /** As in pg_class: r for a table, p for a partitioned one, m for a materialized view, S for a sequence. */
  readonly kind: string;
  /** As SQL needs it. */
  readonly name: string;
  /** The name that its rows are counted under, which for a partition is the whole table's. */
  readonly root: string;
  /** Its schema, and those of the tables that it is a part of, as SQL needs them. */
  readonly schemas: readonly string[];
  readonly filenode: number;
  readonly isUnlogged: boolean;
  readonly isPopulated: boolean;
  readonly extension: string | null;
  readonly publications: readonly string[];
  /** Those that write to it. */
  readonly subscriptions: readonly string[];
  /** The columns that COPY takes, as SQL needs them. */
  readonly columns: readonly string[];
  /** Their numbers in pg_attribute. */
  readonly numbers: readonly number[];
  /** `root` and the bare names of `columns`, in the database's encoding. */
  readonly rootBytes: Buffer;
  readonly columnBytes: readonly Buffer[];
  /** The columns of each key that no two rows share, the primary key first. */
  readonly keys: ReadonlyArray<readonly string[]>;
}

/** Rows in COPY's text format and the database's encoding. */
export interface SpooledRows {
  readonly file: string;
  readonly columns: readonly string[];
  readonly count: number;
}

export interface DroppedRelation extends Relation {
  /** Unset unless it is a table whose rows could be read. */
  readonly rows?: SpooledRows;
  /** The arguments of setval(), if it is a sequence that could be read. */
  readonly position?: { readonly value: string; readonly isCalled: boolean };
}

/** A table that survived, and lost columns. */
export interface NarrowedTable extends Relation {
  readonly lost: readonly ColumnToAdd[];
  /** Both are unset if the values could not be read, or if there are none to read. */
  readonly key?: readonly string[];
  readonly rows?: SpooledRows;
}

/** A valid foreign key of a dropped table that holds rows. */
export interface Reference {
  /** That of the constraint as it was declared, which may have been on a partitioned table. */
  readonly key: string;
  readonly table: number;
  readonly parent: number;
  readonly parentName: string;
  /** The name of the whole table, if the parent is a partition. */
  readonly parentRoot: string;
  readonly isParentPartitioned: boolean;
  readonly pairs: ReadonlyArray<{
    readonly own: string;
    readonly theirs: string;
    /** These three are of the parent's column. The collation is a whole clause, or empty. */
    readonly type: string;
    readonly equals: string;
    readonly collation: string;
  }>;
}

/** All that one transaction dropped. */
export interface Drop extends Difference {
  readonly xid: number;
  readonly lsn: number;
  /** The relations that are asked for. Only their rows were read. */
  readonly wanted: ReadonlySet<number>;
  /** The names that objects had just before it. */
  readonly objects: ObjectList;
  readonly relations: readonly DroppedRelation[];
  readonly narrowed: readonly NarrowedTable[];
  readonly references: readonly Reference[];
}
