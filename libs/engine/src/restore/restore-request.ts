import type { RecoveryTarget } from '#postgres/wal/recovery-target';
import type { VerbatimOptions } from '#settings/table';

import type { LiveServer } from '../history/live-wal.js';

export interface TablespaceMapping {
  readonly from: string;
  readonly to: string;
}

export interface RestoreRequest extends VerbatimOptions<'restore'> {
  /** The data directory to restore into. */
  readonly pgdata: string;
  readonly target: RecoveryTarget;
  /** Start from this FULL or INCR, and not from the best one. */
  readonly backupId?: string;
  /** The directory of postgresql.conf, if it is not the data directory. */
  readonly pgconfPath?: string;
  /** The folder of the programs that will run the cluster, if that is known. */
  readonly pgBin?: string;
  /** The result stays in recovery and follows a primary. */
  readonly standby?: { readonly primaryConninfo?: string };
  readonly tablespaceMappings?: readonly TablespaceMapping[];
  /**
   * The result runs beside the original. It listens on this port (0: the original's), archives nothing, and has the
   * tablespaces that are not mapped inside its data directory.
   */
  readonly copyPort?: number;
  /**
   * Only a part is restored. Its recovery makes no tablespace where the original did, and may read
   * the pg_wal of the running cluster.
   */
  readonly part?: LiveServer;
  /** The directory is known to be one of the cluster's own, though it may never have been backed up. */
  readonly isMember?: boolean;
  /** Files at the top of the data directory, by name, that take the place of the backup's. */
  readonly ownFiles?: ReadonlyMap<string, Buffer>;
  /** The cluster's stream was seen to have stored every commit up to this time. */
  readonly streamedUntil?: number;
  /** Names the request, so that repeating it does not restore a second time. */
  readonly requestId?: string;
}
