import type { RevertSummary } from '#catalog/revert';
import type { WantedRevert } from '#catalog/revert-fields';
import type { ConnectionSettings } from '#postgres/client/connection-settings';

export interface RevertRequest extends WantedRevert {
  readonly database: string;
  readonly connection: ConnectionSettings;
  /** The scratch server's data directory, which `drillDirectory` has named. The conflicts' file goes beside it. */
  readonly scratch: string;
  readonly pgBin: string | undefined;
  /** The running server's data directory, if it is not the one that was last backed up. */
  readonly livePgdata?: string;
  /** Only preview. Conflicts are then counted, and are no error. */
  readonly isDry?: boolean;
  /** Gets the counts and samples before a refusal for conflicts, before `confirm`, and after a write that no preview has foretold. */
  readonly show?: (preview: RevertResult) => void;
  /** Is asked after the preview, while nothing is locked. To stop the revert, it throws. */
  readonly confirm?: () => Promise<void>;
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
