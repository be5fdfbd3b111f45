import type { History } from '#postgres/wal/timeline';

import { holdsData, type BackupRecord } from './backup-record.js';
import type { Catalog } from './catalog.js';

export interface TimelineActivity {
  readonly history: History;
  /** When the timeline's newest stored segment was written. Null when it has none. */
  readonly lastWalAt: number | null;
}

/** Everything that a decision rests on. */
export interface TrackerInput {
  readonly catalog: Catalog;
  readonly timelines: readonly TimelineActivity[];
  /** The history that the cluster went on in. */
  readonly living?: History;
  /** The backups that a running operation reads. */
  readonly held: ReadonlySet<string>;
  readonly now: number;
  /**
   * Once the cluster has gone on after pg_upgrade: the validated FULLs that it has had since, newest
   * first. They count as if they were the newest of this catalog.
   */
  readonly laterFulls?: readonly BackupRecord[];
}

/** When a backup ended, at the latest: its own clock may have been behind. */
export function latestEnd({ catalog, now }: TrackerInput, backup: BackupRecord): number {
  return Math.max(backup.endedAt ?? Infinity, catalog.order.latestStart(backup, now));
}

/** The living history, and the timelines that were written to since `from` or, failing that, last. */
export function livingTimelines(
  { catalog, timelines, living }: TrackerInput,
  from: number,
): History[] {
  const active = new Map(timelines.map((entry) => [entry.history.timeline, entry.lastWalAt]));
  const histories = new Map(timelines.map(({ history }) => [history.timeline, history]));

  for (const { wal, startedAt, endedAt } of catalog.backups.filter(holdsData)) {
    if (!wal) continue;
    active.set(wal.timeline, Math.max(active.get(wal.timeline) ?? 0, endedAt ?? startedAt));
    if (!histories.has(wal.timeline)) {
      histories.set(wal.timeline, { timeline: wal.timeline, ancestors: [] });
    }
  }

  const threshold = Math.min(from, Math.max(...[...active.values()].map((time) => time ?? 0)));
  const newest = Math.max(...histories.keys());
  return [...histories.values()].filter(({ timeline }) => {
    if (timeline === living?.timeline) return true;
    const time = active.get(timeline) ?? null;
    // A timeline that has only just begun has a history and no WAL yet.
    return time === null ? timeline === newest : time >= threshold;
  });
}
