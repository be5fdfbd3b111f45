import type { Lsn } from '#postgres/wal/lsn';

import { hasWalRange, type BackupRecord } from './backup-record.js';

/** A data directory on a host. */
export interface Place {
  readonly host: string;
  readonly pgdata: string;
}

/** What a backup found at its source, and its record has no field for. */
export interface SourceNote extends Place {
  /** Where pg_wal led, if it was a link. */
  readonly walLink: string | null;
  readonly standby: boolean;
}

/** For each timeline, where its last backup ended. It dates an event without a clock. */
export type BackupMarks = ReadonlyArray<readonly [timeline: number, stop: Lsn]>;

/**
 * - "restore": the cluster's own directory was restored along `timeline`, to fork at `landing`.
 * - "copy": so was another directory, while the cluster was running.
 * - "undo": the cluster that a restore had replaced was put back. It is on `timeline`.
 * - "primary": an agent, a backup or the backed-up server's archiver found the cluster's primary on `timeline`.
 * - "archiver": the server in this place archived the history file of `timeline`.
 */
export const SIGHTING_KINDS = ['restore', 'copy', 'undo', 'primary', 'archiver'] as const;

export interface Sighting extends Place {
  readonly kind: (typeof SIGHTING_KINDS)[number];
  readonly timeline: number;
  readonly landing: { readonly from: Lsn; readonly to: Lsn | null } | null;
  /** The highest timeline that there was at the time. */
  readonly known: number;
  readonly marks: BackupMarks;
  readonly at: number;
}

/** A sighting of a kind that only a newer version knows. */
export interface NewerSighting {
  readonly entry: unknown;
  /** The known sighting before it, by which it keeps its place. */
  readonly follows: Sighting | undefined;
}

/** What hosts have seen of the cluster, beyond its backups and its WAL. */
export interface Journal {
  /** Oldest first. */
  readonly sightings: readonly Sighting[];
  readonly sources: readonly SourceNote[];
  /** The segments in which the server went over to wal_level = minimal. */
  readonly unlogged: readonly string[];
  /** What a newer version has written. It decides nothing here, and is written back unchanged. */
  readonly newer: {
    readonly sightings: readonly NewerSighting[];
    readonly fields: Readonly<Record<string, unknown>>;
  };
  /** The revisions that were found damaged. What each of them had added is missing above. */
  readonly damaged: readonly number[];
}

export const EMPTY_JOURNAL: Journal = {
  sightings: [],
  sources: [],
  unlogged: [],
  newer: { sightings: [], fields: {} },
  damaged: [],
};

export function journalDamageWarning({ damaged }: Journal): string | undefined {
  if (damaged.length === 0) return undefined;
  return `the repository's journal is damaged (revision ${damaged.join(', ')}): a restore, an undo or a failover may be forgotten, so a restore may follow the wrong timeline`;
}

export function isSamePlace(a: Place, b: Place): boolean {
  return a.host === b.host && a.pgdata === b.pgdata;
}

/** A timeline whose backups have been purged keeps its `earlier` mark, since a mirror may still have them. */
export function marksOf(backups: readonly BackupRecord[], earlier: BackupMarks = []): BackupMarks {
  const marks = new Map<number, Lsn>();
  for (const { wal } of backups.filter(hasWalRange).filter(({ status }) => status !== 'ERROR')) {
    if (wal.stop > (marks.get(wal.timeline) ?? 0n)) marks.set(wal.timeline, wal.stop);
  }
  return [...new Map([...earlier, ...marks])];
}

/**
 * Whether the backup ended after the marks were taken. A timeline without a mark had no backup
 * then. Either it is new, and so later than all that are marked, or its backups had been purged,
 * and a mirror may still have them.
 */
export function isBeyond(backup: BackupRecord, marks: BackupMarks): boolean {
  if (!hasWalRange(backup)) return false;
  const { timeline, stop } = backup.wal;
  const mark = marks.find(([marked]) => marked === timeline);
  return mark ? stop > mark[1] : marks.every(([marked]) => marked < timeline);
}
