import type { Lsn } from '#postgres/wal/lsn';

import type { PageDamage } from './page-damage.js';

export const BACKUP_MODES = ['full', 'incremental', 'archive'] as const;
export type BackupMode = (typeof BACKUP_MODES)[number];

export const MODE_LABELS = { full: 'FULL', incremental: 'INCR', archive: 'ARCH' } as const;

export const BACKUP_STATUSES = [
  'RUNNING',
  'DONE',
  'OK',
  'CORRUPT',
  'ERROR',
  'DELETING',
  'DELETED',
] as const;
export type BackupStatus = (typeof BACKUP_STATUSES)[number];

export const BACKUP_ID_PATTERN = /^\d{8}T\d{6}Z-[0-9a-f]{6}$/;

/** The WAL that makes a FULL or INCR consistent, or that an ARCH vouches for. */
export interface WalRange {
  readonly timeline: number;
  readonly start: Lsn;
  /** The first LSN after the range. Null while the backup is copying. */
  readonly stop: Lsn | null;
}

export interface BackupSizes {
  /** The size of all files that the backup describes, stored by it or by its ancestors. */
  readonly cluster: number;
  readonly readData: number;
  readonly readWal: number;
  readonly stored: number;
}

/** The data directory of a backup that came over a connection. No directory of any host is taken for it. */
export const REMOTE_PGDATA = '/(remote)';

/** What a FULL or INCR knows of the files that it copied. */
export interface BackupContent {
  readonly manifest: {
    readonly name: 'manifest' | 'logs';
    readonly size: number;
    readonly checksum: string;
  };
  /** By the server's clock, a time after every commit that precedes the backup's WAL. */
  readonly checkpointAt: number;
  readonly dataChecksums: boolean;
  /**
   * For an imported backup, `pgdata` is empty unless it was given. For a remote one it is
   * `REMOTE_PGDATA`, and `host` is the server's address with its port.
   */
  readonly source: {
    readonly host: string;
    readonly pgdata: string;
    readonly uid: number;
    readonly gid: number;
    readonly mode: number;
  };
  readonly tablespaces: ReadonlyArray<{ readonly oid: number; readonly location: string }>;
  /** Where postgresql.conf was, if not in the data directory. */
  readonly configFile: string | null;
  /** The pages that failed PostgreSQL's checksum. They are stored as they were found. */
  readonly damage: PageDamage | null;
}

export interface RunTimes {
  readonly startedAt: number;
  readonly endedAt: number | null;
}

/** Times are milliseconds since 1970. */
export interface BackupRecord {
  readonly id: string;
  /** Counts the record's changes from 1. Each number can be written only once. */
  readonly revision: number;
  readonly mode: BackupMode;
  readonly status: BackupStatus;
  /** The FULL or INCR that an INCR builds on, or whose WAL an ARCH continues. */
  readonly parentId: string | null;
  /** When the cluster was copied, which is what planning goes by. */
  readonly startedAt: number;
  readonly endedAt: number | null;
  /** Of a synthetic FULL: the INCR whose state it holds, and when it was made from that. */
  readonly combined: (RunTimes & { readonly sourceId: string }) | null;
  /** Null until the server has said where the backup starts. */
  readonly wal: WalRange | null;
  readonly content: BackupContent | null;
  /** A transaction that committed as the backup ended, or 0 for a remote one, and the server's time then. */
  readonly recovery: { readonly xid: number; readonly at: number } | null;
  /** The server logs that no earlier backup had. */
  readonly logs: {
    readonly manifest: BackupContent['manifest'];
    readonly readBytes: number;
  } | null;
  readonly compressed: boolean;
  readonly fullOnError: boolean;
  readonly sizes: BackupSizes;
  /** Why the status is ERROR or CORRUPT. */
  readonly problem: string | null;
  readonly pin: { readonly note: string; readonly until: number | null } | null;
  /** The workflow that asked for the backup, so that a repeated job finds its work done. */
  readonly requestId: string | null;
  /** Until then, a RUNNING backup that no process holds still belongs to its workflow. */
  readonly reservedUntil: number | null;
  /** What a DELETING backup goes back to if it turns out to be needed. */
  readonly statusBeforeDeletion: BackupStatus | null;
}

export type FinishedBackup = BackupRecord & { readonly wal: WalRange & { readonly stop: Lsn } };
export type DataBackup = FinishedBackup & { readonly content: BackupContent };

export function hasWalRange(record: BackupRecord): record is FinishedBackup {
  return record.wal !== null && record.wal.stop !== null;
}

export function hasContent(record: BackupRecord): record is DataBackup {
  return hasWalRange(record) && record.content !== null;
}

/** Whether the backup's data is, or is about to be, in the repository. */
export function holdsData({ status }: BackupRecord): boolean {
  return status !== 'ERROR' && status !== 'DELETED';
}

/** Whether a restore may use the backup; it validates a DONE one first. */
export function isUsable({ status }: BackupRecord): boolean {
  return status === 'OK' || status === 'DONE';
}

/** The times that people see. The first is the DATE by which they name the backup. */
export function ownTimes(record: Pick<BackupRecord, 'combined' | keyof RunTimes>): RunTimes {
  return record.combined ?? record;
}

export function nameOf(record: BackupRecord): string {
  return `${MODE_LABELS[record.mode]} backup ${record.id}`;
}
