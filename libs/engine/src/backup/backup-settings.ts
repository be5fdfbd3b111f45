import type { BackupMode } from '#catalog/backup-record';
import type { ConnectionSettings } from '#postgres/connection';

/** How to back one cluster up. */
export interface BackupSettings {
  readonly pgdata: string;
  readonly connection: ConnectionSettings;
  readonly compress: boolean;
  readonly smoothCheckpoint?: boolean;
  /** Take a FULL when an INCR or ARCH has no parent. */
  readonly fullOnError?: boolean;
  /** Read every file, even those that look unchanged. */
  readonly rescan?: boolean;
  /** How long to wait, in seconds, for an archiver that makes no progress. */
  readonly archiveTimeout?: number;
}

export interface BackupRequest {
  readonly mode: BackupMode;
  /** Names the request, so that repeating it makes no second backup. */
  readonly requestId?: string;
}
