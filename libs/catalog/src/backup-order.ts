import { historyIn, passesThrough, type History } from '#postgres/wal/timeline';

import { hasWalRange, type BackupRecord, type FinishedBackup } from './backup-record.js';

/** Where a backup stands among the others, whatever the clock said when it was taken. */
export interface BackupOrder {
  /** Newest first. */
  readonly backups: readonly BackupRecord[];
  /** Its own start, or that of a backup which follows it in the WAL, if that is earlier. */
  earliestStart(backup: BackupRecord): number;
  /** Its own start, or that of a backup which precedes it, if that is later and not after `now`. */
  latestStart(backup: BackupRecord, now: number): number;
}

/** WAL positions decide. The clock only places backups of which neither follows the other. */
export function orderBackups(
  all: readonly BackupRecord[],
  histories: ReadonlyMap<number, History>,
): BackupOrder {
  const ascending = placed(all).sort(byPosition);
  const byTimeline = Map.groupBy(ascending, ({ wal }) => wal.timeline);

  // Each backup's nearest forerunner, which may be on the timeline that its own came from.
  const forerunners = new Map<string, FinishedBackup>();
  for (const [timeline, backups] of byTimeline) {
    const history = historyIn(histories, timeline);
    let previous = ascending.findLast(
      ({ wal }) => wal.timeline < timeline && passesThrough(history, wal.timeline, wal.stop),
    );
    for (const backup of backups) {
      if (previous) forerunners.set(backup.id, previous);
      previous = backup;
    }
  }

  const earliest = new Map(all.map(({ id, startedAt }) => [id, startedAt]));
  for (const { id } of ascending.toReversed()) {
    const before = forerunners.get(id)?.id;
    if (before) earliest.set(before, Math.min(earliest.get(before)!, earliest.get(id)!));
  }
  const earliestStart = ({ id, startedAt }: BackupRecord): number => earliest.get(id) ?? startedAt;

  let latest: { now: number; starts: Map<string, number> } | undefined;
  const latestStart = ({ id, startedAt }: BackupRecord, now: number): number => {
    if (latest?.now !== now) {
      latest = { now, starts: new Map() };
      for (const backup of ascending) {
        const inherited = latest.starts.get(forerunners.get(backup.id)?.id ?? '') ?? -Infinity;
        const own = backup.startedAt <= now ? backup.startedAt : -Infinity;
        latest.starts.set(backup.id, Math.max(inherited, own));
      }
    }
    return Math.max(startedAt, latest.starts.get(id) ?? -Infinity);
  };

  const backups = all.toSorted((a, b) => earliestStart(b) - earliestStart(a) || byPosition(b, a));
  return { backups, earliestStart, latestStart };
}

/** Whether the clock and the timelines' numbers disagree, so that only the histories can tell. */
export function orderNeedsHistories(all: readonly BackupRecord[]): boolean {
  const backups = placed(all);
  return [...new Set(backups.map(({ wal }) => wal.timeline))].some((timeline) => {
    const first = backups.reduce(
      (time, { wal, startedAt }) => (wal.timeline === timeline ? Math.min(time, startedAt) : time),
      Infinity,
    );
    return backups.some(({ wal, startedAt }) => wal.timeline < timeline && startedAt > first);
  });
}

/** One that failed may be of a server that had gone its own way, and says nothing of the others. */
function placed(all: readonly BackupRecord[]): FinishedBackup[] {
  return all.filter(hasWalRange).filter(({ status }) => status !== 'ERROR');
}

/** A synthetic FULL has its source's place and the later id, and so comes after it. */
function byPosition(a: BackupRecord, b: BackupRecord): number {
  return (
    (a.wal?.timeline ?? 0) - (b.wal?.timeline ?? 0) ||
    Number((a.wal?.stop ?? 0n) - (b.wal?.stop ?? 0n)) ||
    a.startedAt - b.startedAt ||
    (a.id < b.id ? -1 : 1)
  );
}
