import type { ChangeKind, ConflictChoice, RevertSummary } from '#catalog/revert';
import type { ConnectionSettings } from '#postgres/client/connection-settings';

/** The transactions to take back. Times are in milliseconds since 1970, and `until` is the first that is left out. */
export type Which =
  | { readonly xids: readonly number[] }
  | { readonly since: number; readonly until?: number; readonly kind: ChangeKind };

export interface RevertRequest {
  readonly database: string;
  readonly which: Which;
  /** With xids, only these tables are taken back. With a span, they pick its transactions. */
  readonly tables?: readonly string[];
  readonly exceptTables?: readonly string[];
  readonly onConflict: ConflictChoice;
  /** How long to wait for a lock in the running database, in milliseconds. */
  readonly lockTimeout?: number;
  readonly connection: ConnectionSettings;
  /** The scratch server's data directory, which `drillDirectory` has named. The conflicts' file goes beside it. */
  readonly scratch: string;
  readonly pgBin: string | undefined;
  /** The running server's data directory, if it is not the one that was last backed up. */
  readonly livePgdata?: string;
  /** Only preview. Conflicts are then counted, and are no error. */
  readonly isDry?: boolean;
  /** Gets the preview while nothing is locked. To stop the revert, it throws. */
  readonly confirm?: (preview: RevertResult) => Promise<void>;
}

/** A column's text by its name. */
export type ShownRow = Readonly<Record<string, string | null>>;

/** One row that a revert writes or finds in conflict. Null stands for no row. */
export interface SampleRow {
  readonly table: string;
  readonly key: ShownRow;
  readonly conflict?: string;
  readonly before: ShownRow | null;
  readonly after: ShownRow | null;
  readonly now: ShownRow | null;
}

export interface RevertResult {
  readonly summary: RevertSummary;
  /** These are the user's data. They stay on the database's host. */
  readonly samples: readonly SampleRow[];
}
