import type { BackupSummary } from './backup-summary.js';

/** A restore's plan as `--json` and the API show it. */
export interface RestoreSummary {
  readonly pgdata: string;
  /** Whether the destination holds a cluster now. */
  readonly overwrites: boolean;
  readonly target: string;
  readonly timeline: number;
  /** The postgresql.conf of the restored cluster. */
  readonly configFile: string;
  /** The FULL first. */
  readonly chain: readonly BackupSummary[];
  readonly bytes: number;
  readonly wal: {
    readonly first: string;
    readonly last: string;
    readonly segments: number;
    /** The record at which recovery stops. */
    readonly stopLsn: string;
    /** The last commit before that record, if the replayed WAL has one. */
    readonly lastCommit: string | null;
  };
  readonly tablespaces: ReadonlyArray<{ readonly oid: number | null; readonly location: string }>;
  readonly warnings: readonly string[];
}
