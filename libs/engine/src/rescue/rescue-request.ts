import type { LandingSummary, RestoreSummary } from '#catalog/restore-summary';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import type { RecoveryTarget } from '#postgres/wal/recovery-target';

export interface RescueRequest {
  readonly database: string;
  /** At least one table or one schema must be named. */
  readonly tables: readonly string[];
  /** Each of these is taken with all that it held. */
  readonly schemas?: readonly string[];
  readonly target: RecoveryTarget;
  readonly backupId?: string;
  readonly to:
    | { readonly file: string }
    | { readonly schema: string; readonly connection: ConnectionSettings };
  /** The scratch server's data directory, which `drillDirectory` has named. */
  readonly scratch: string;
  readonly pgBin: string | undefined;
  /** The running server's data directory, if it is not the one that was last backed up. */
  readonly livePgdata?: string;
  readonly isDry?: boolean;
  /** Goes into the new schema's comment and the script's name, so that a repeated job knows its own work. */
  readonly requestId?: string;
}

export interface RescuedTable {
  /** Its name at the target. */
  readonly table: string;
  /** Its name in the file or the new schema. */
  readonly as?: string;
  readonly rows?: number;
}

/** A file for psql, which moves the tables into place and adds what they still lack. */
export interface FinishingScript {
  /** On the host that ran the rescue. The file's text never travels. */
  readonly path: string;
  /** The shell command that runs it there. */
  readonly command: string;
  /** What it adds, such as "trigger audit on table public.orders". Owners, grants and comments are not listed. */
  readonly adds: readonly string[];
}

/** It has names and counts, and no rows or definitions. */
export interface RescueResult {
  readonly database: string;
  readonly file?: string;
  readonly schema?: string;
  /** Each table that holds rows: in place of a partitioned one, its partitions. */
  readonly tables: RescuedTable[];
  /** What neither the rescue nor its script brings back as it was. */
  readonly leftOut: readonly string[];
  /** The running database's own sequences that the rescued tables draw from. */
  readonly sharedSequences?: readonly string[];
  /** How many large objects came along. */
  readonly largeObjects?: number;
  /** Unset for a dry run, and for a file, which needs none. */
  readonly script?: FinishingScript;
  /** What the user must do now, as a sentence. `script.command` follows it. Unset for a dry run. */
  readonly next?: string;
  /** Its `bytes` are those of the files that were restored. Unset when a repeated job finds its work done. */
  readonly plan?: RestoreSummary;
  readonly landing?: LandingSummary;
}
