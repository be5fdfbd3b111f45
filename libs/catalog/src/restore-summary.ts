import type { BackupSummary } from './backup-summary.js';

/** A restore's plan as `--json` and the API show it. */
export interface RestoreSummary {
  readonly pgdata: string;
  /** Whether the destination holds a cluster now. */
  readonly overwrites: boolean;
  readonly target: string;
  readonly timeline: number;
  /** Why it is that timeline. */
  readonly timelineReason?: string;
  /** Whether "restore --undo" can put the replaced cluster back. Unset when none is replaced. */
  readonly wayBack?: { readonly possible: boolean; readonly reason: string };
  /** The port of a copy. */
  readonly port?: number;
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

/** Where a server says that its recovery ended. */
export interface LandingSummary {
  readonly timeline: number;
  readonly lsn: string;
  /** Null when none was replayed, or the server could not be asked. */
  readonly lastCommit: string | null;
}

/** The commits that a restored cluster took on a timeline of its own. */
export interface LeftBehind {
  readonly timeline: number;
  readonly commits: number;
  /** The server has recycled some of that WAL, so there may be more. */
  readonly atLeast: boolean;
  readonly firstCommit: string | null;
  readonly lastCommit: string | null;
}

/** An undo as `--json` and the API show it. */
export interface UndoSummary {
  readonly pgdata: string;
  /** When the cluster that comes back was replaced. */
  readonly keptSince: string;
  readonly bytes: number;
  readonly leftBehind: readonly LeftBehind[];
  readonly warnings: readonly string[];
}

/** What "restore --forget-old" has given up, as `--json` and the API show it. */
export interface ForgetSummary {
  readonly pgdata: string;
  /** When that cluster was replaced. Null when none was kept. */
  readonly keptSince: string | null;
  readonly bytes: number;
}
