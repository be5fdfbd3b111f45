import type { FinishedBackup } from '#catalog/backup-record';
import { historyIn, segmentsBetween, type History } from '#postgres/wal/timeline';
import type { ClusterIdentity } from '#repository/description';

export function historyOfBackup(
  { wal }: FinishedBackup,
  histories: ReadonlyMap<number, History>,
): History {
  return historyIn(histories, wal.timeline);
}

/** The segments that hold a backup's own WAL range. */
export function segmentsOfBackup(
  backup: FinishedBackup,
  histories: ReadonlyMap<number, History>,
  { walSegmentSize }: ClusterIdentity,
): string[] {
  const { start, stop } = backup.wal;
  return segmentsBetween(historyOfBackup(backup, histories), start, stop, walSegmentSize);
}
