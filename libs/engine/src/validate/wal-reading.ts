import type { FinishedBackup } from '#catalog/backup-record';
import type { Lsn } from '#postgres/wal/lsn';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { parseSegmentName } from '#postgres/wal/wal-name';
import type { ClusterIdentity } from '#repository/description';

import { segmentsOfBackup } from '../wal/backup-segments.js';
import type { WalInventory } from '../wal/wal-inventory.js';

/** WAL of which every record has just been read. */
export interface ProvenSpan {
  readonly history: History;
  readonly from: Lsn;
  readonly to: Lsn;
}

/** What one validation has read of the WAL, so that no backup's own range is read a second time. */
export interface WalReading {
  readonly recheck: boolean;
  readonly inventory: WalInventory;
  readonly damaged: readonly string[];
  readonly proven: readonly ProvenSpan[];
}

/** Whether the backup's own WAL has been read, all of it from the repository. */
export function hasProven(
  { inventory, proven }: WalReading,
  backup: FinishedBackup,
  cluster: ClusterIdentity,
): boolean {
  const { walSegmentSize } = cluster;
  const names = segmentsOfBackup(backup, inventory.histories, cluster);
  const isOn = (history: History, name: string): boolean =>
    segmentOnPath(history, parseSegmentName(name, walSegmentSize).number, walSegmentSize) === name;
  return (
    names.every((name) => inventory.files.get(name)?.origin === 'archived') &&
    proven.some(
      ({ history, from, to }) =>
        from <= backup.wal.start &&
        backup.wal.stop <= to &&
        names.every((name) => isOn(history, name)),
    )
  );
}
