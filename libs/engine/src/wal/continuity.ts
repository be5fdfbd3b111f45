import { hasContent, hasWalRange, isUsable } from '#catalog/backup-record';
import { isOnPath, type Catalog } from '#catalog/catalog';
import { vouchedEnd } from '#catalog/restore-candidates';
import { PgmusterError, type Facts } from '#common/errors';
import { formatLsn } from '#postgres/lsn';
import { segmentOnPath, type History } from '#postgres/timeline';
import { formatTimestamp } from '#postgres/timestamp';
import { segmentStart } from '#postgres/wal-name';

import type { Operation } from '../operation.js';
import { historyOfBackup } from './backup-segments.js';
import { followWal, type WalJourney } from './follow-wal.js';
import { availableWal, type WalInventory } from './wal-inventory.js';
import { isArchived } from './wal-source.js';

interface WalPath {
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly history: History;
}

/** The error to give when WAL is known to go on beyond the place where a journey had to end. */
export function gapAfter(
  op: Operation,
  { catalog, inventory, history }: WalPath,
  journey: WalJourney,
): PgmusterError | undefined {
  const { walSegmentSize } = op.repository.cluster;
  const missing = journey.outcome === 'missing';

  const reached = missing
    ? segmentStart(journey.segmentNumber, walSegmentSize)
    : (journey.last?.end ?? 0n);
  const continuesAt = inventory.nextOnPath(history, journey.segmentNumber);
  const whole =
    continuesAt === undefined &&
    (missing || !isArchived(journey.segments.at(-1)!)) &&
    reached >= vouchedEnd(catalog, history) &&
    reached >= (history.ancestors.at(-1)?.until ?? 0n);
  if (whole) return undefined;

  const segment = segmentOnPath(history, journey.segmentNumber, walSegmentSize);
  const message = `the WAL segment ${segment} is ${missing ? 'missing' : 'damaged'}, and recovery cannot get past it`;
  return new PgmusterError('WAL_GAP', message, {
    facts: { segment, continuesAt, ...reachOf(journey) },
    hint: 'Put the segment into ARCLOG_PATH if you have it. Without it, a restore reaches only the last reachable LSN, or starts from a later backup.',
  });
}

export function reachOf({ last, lastCommit }: WalJourney): Facts {
  return {
    lastReachableLsn: last ? formatLsn(last.lsn) : undefined,
    lastCommit: lastCommit === null ? undefined : formatTimestamp(lastCommit.time),
  };
}

/**
 * On each timeline that has a backup, reads all WAL from the oldest backup on, and throws at the
 * first gap. Returns the number of segments read.
 */
export async function checkContinuity(op: Operation): Promise<number> {
  const catalog = await op.repository.records.load();
  const inventory = await availableWal(op);

  const usable = catalog.backups.filter(isUsable).filter(hasWalRange);
  const histories = new Map(
    usable.map((backup) => [backup.wal.timeline, historyOfBackup(backup, inventory.histories)]),
  );
  const read = new Set<string>();

  for (const history of histories.values()) {
    const oldest = usable.filter(hasContent).findLast((backup) => isOnPath(backup, history));
    if (!oldest) continue;

    const route = { files: inventory.files, history, from: oldest.wal.start, until: null };
    const journey = await followWal(op, { ...route, point: { kind: 'end' } });
    const gap = gapAfter(op, { catalog, inventory, history }, journey);
    if (gap) throw gap;
    for (const { name } of journey.segments) read.add(name);
  }
  return read.size;
}
