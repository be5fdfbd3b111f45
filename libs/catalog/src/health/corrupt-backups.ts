import { parseLsn } from '#postgres/wal/lsn';

import type { BackupSummary } from '../backup-summary.js';
import type { TimelineSummary } from '../windows.js';
import type { RepositoryFindings } from './evidence.js';

/**
 * Sorts the corrupt ones among `backups`, which are newest first. One is `current` until a later backup
 * is validated. After that it matters only if something is `lost` with it: a pin, or a moment that no
 * window holds. Any other is of no use to anybody, and is left to retention.
 */
export function sortCorrupt(
  backups: ReadonlyArray<Pick<BackupSummary, 'id' | 'status' | 'timeline' | 'stopLsn' | 'pin'>>,
  lastBackupId: string | null,
  timelines: readonly TimelineSummary[],
): RepositoryFindings['corrupt'] {
  const isInWindow = ({ timeline, stopLsn }: (typeof backups)[number]): boolean =>
    stopLsn !== null &&
    timelines
      .filter((one) => one.timeline === timeline)
      .flatMap(({ windows }) => windows)
      .some(
        ({ from, to }) =>
          parseLsn(from.lsn) <= parseLsn(stopLsn) && parseLsn(stopLsn) <= parseLsn(to.lsn),
      );

  const sorted: RepositoryFindings['corrupt'] = { current: [], lost: [] };
  let isReplaced = false;
  for (const backup of backups) {
    isReplaced ||= backup.id === lastBackupId;
    if (backup.status !== 'CORRUPT') continue;
    if (!isReplaced) sorted.current.push(backup.id);
    else if (backup.pin || !isInWindow(backup)) sorted.lost.push(backup.id);
  }
  return sorted;
}
