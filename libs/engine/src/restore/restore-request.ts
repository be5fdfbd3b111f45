import type { RecoveryTarget } from '#postgres/recovery-target';

export interface TablespaceMapping {
  readonly from: string;
  readonly to: string;
}

export interface RestoreRequest {
  /** The data directory to restore into. */
  readonly pgdata: string;
  readonly target: RecoveryTarget;
  /** Start from this FULL or INCR, and not from the best one. */
  readonly backupId?: string;
  /** The destination is the real cluster, even if no backup was taken from it. */
  readonly trustDestination?: boolean;
  /** The directory of postgresql.conf, if it is not the data directory. */
  readonly pgconfPath?: string;
  /** Keep the destination's pages that are right already. */
  readonly delta?: boolean;
  /** Put the WAL into the archive directory, and have the server fetch it from there with cp. */
  readonly hardCopy?: boolean;
  /** The result stays in recovery and follows a primary. */
  readonly standby?: { readonly primaryConninfo?: string };
  readonly tablespaceMappings?: readonly TablespaceMapping[];
  /**
   * The result runs beside the original. It listens on this port, archives nothing, and has the
   * tablespaces that are not mapped inside its data directory.
   */
  readonly copyPort?: number;
  /** Names the request, so that repeating it does not restore a second time. */
  readonly requestId?: string;
}
