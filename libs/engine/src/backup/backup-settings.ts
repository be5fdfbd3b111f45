import type { BackupMode } from '#catalog/backup-record';
import { SECOND } from '#common/units';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import type { VerbatimOptions } from '#settings/table';

/** How to back one cluster up. */
export interface BackupSettings extends VerbatimOptions<'backup'> {
  readonly remote?: false;
  readonly pgdata: string;
  /** The directory of postgresql.conf. Without it, the server's last command line says. */
  readonly pgconfPath?: string;
  /** Of the primary, also when `pgdata` is a standby's. */
  readonly connection: ConnectionSettings;
  /** Of the server on `pgdata`, needed when that is a standby. */
  readonly standby?: { readonly host?: string; readonly port?: number };
  /** Paths to leave out, relative to the data directory. */
  readonly excluded?: readonly string[];
  /** A program that takes and mounts snapshots, by pg_rman's protocol. */
  readonly snapshotScript?: string;
  readonly withServerLogs?: boolean;
  readonly compress: boolean;
  /** Take a FULL when an INCR or ARCH has no parent. */
  readonly fullOnError?: boolean;
}

/** How to back a cluster up over a replication connection, with no access to its files. */
export interface RemoteBackupSettings
  extends VerbatimOptions<'backup'>, Pick<BackupSettings, 'excluded' | 'compress' | 'fullOnError'> {
  readonly remote: true;
  /** Of the one server that is copied, a primary or a standby. The role needs only REPLICATION. */
  readonly connection: ConnectionSettings;
}

export type AnyBackupSettings = BackupSettings | RemoteBackupSettings;

const DEFAULT_ARCHIVE_TIMEOUT = 10;

/** `archiveTimeout` in milliseconds. */
export function patienceOf({
  archiveTimeout = DEFAULT_ARCHIVE_TIMEOUT,
}: AnyBackupSettings): number {
  return archiveTimeout * SECOND;
}

export interface BackupRequest {
  readonly mode: BackupMode;
  /** Names the request, so that repeating it makes no second backup. */
  readonly requestId?: string;
}
