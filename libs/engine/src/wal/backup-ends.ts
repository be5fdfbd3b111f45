import { hasContent, holdsData, type BackupRecord } from '#catalog/backup-record';
import type { Lsn } from '#postgres/wal/lsn';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { segmentNumberOf } from '#postgres/wal/wal-name';
import type { Repository } from '#repository/repository';

import { historyOfBackup } from './backup-segments.js';

/**
 * A standby cannot finish a segment, so its remote backup may end in one that is stored only in pieces.
 * Returns those of the `streamed` segments whose pieces reach the end of a backup, with the last such end.
 */
export async function streamedBackupEnds(
  { stream, cluster: { walSegmentSize }, format }: Repository,
  backups: readonly BackupRecord[],
  histories: ReadonlyMap<number, History>,
  streamed: readonly string[],
): Promise<Map<string, Lsn>> {
  const found = new Map<string, Lsn>();
  if (format === 1 || streamed.length === 0) return found;
  const bySegment = Map.groupBy(backups.filter(hasContent).filter(holdsData), (backup) =>
    segmentOnPath(
      historyOfBackup(backup, histories),
      segmentNumberOf(backup.wal.stop - 1n, walSegmentSize),
      walSegmentSize,
    ),
  );

  for (const name of streamed.filter((one) => bySegment.has(one))) {
    const length = (await stream.read(name))?.length ?? 0;
    for (const { wal } of bySegment.get(name)!) {
      const isReached = (wal.stop - 1n) % BigInt(walSegmentSize) < length;
      if (isReached && wal.stop > (found.get(name) ?? 0n)) found.set(name, wal.stop);
    }
  }
  return found;
}
