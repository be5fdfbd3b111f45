import type { Catalog } from '#catalog/catalog';
import { earliestPointAfter, vouchedEnd } from '#catalog/restore-candidates';
import { givenUp } from '#catalog/wal-horizon';
import { UNLOGGED } from '#catalog/windows';
import { PgmusterError, type Facts } from '#common/errors';
import { formatLsn } from '#postgres/wal/lsn';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { formatTimestamp } from '#postgres/wal/timestamp';
import { parseSegmentName, segmentStart } from '#postgres/wal/wal-name';

import type { Operation } from '../operation.js';
import { followWal, type WalReplay, type WalScan } from './follow-wal.js';
import type { WalInventory } from './wal-inventory.js';
import { isArchived } from './wal-source.js';

/** A history, and what the repository has of it. */
interface StoredHistory {
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly history: History;
}

/** Whether WAL is known to go on beyond the place where a replay had to end. */
export function endsAtGap(
  op: Operation,
  { catalog, inventory, history }: StoredHistory,
  replay: WalReplay,
): boolean {
  const { walSegmentSize } = op.repository.cluster;
  const missing = replay.outcome === 'missing';
  const reached = missing
    ? segmentStart(replay.segmentNumber, walSegmentSize)
    : (replay.last?.end ?? 0n);
  return (
    replay.outcome === 'unlogged' ||
    replay.isBroken === true ||
    inventory.nextOnPath(history, replay.segmentNumber) !== undefined ||
    (!missing && isArchived(replay.segments.at(-1)!)) ||
    reached < vouchedEnd(catalog, history) ||
    reached < (history.ancestors.at(-1)?.until ?? 0n)
  );
}

/** Says what is wrong where a replay has ended at a gap, and what can be reached on either side. */
export function gapError(
  op: Operation,
  { catalog, inventory, history }: StoredHistory,
  replay: WalReplay,
): PgmusterError {
  const { walSegmentSize } = op.repository.cluster;
  const missing = replay.outcome === 'missing';
  const unlogged = replay.outcome === 'unlogged';
  const continuesAt = inventory.nextOnPath(history, replay.segmentNumber);
  const segment = segmentOnPath(history, replay.segmentNumber, walSegmentSize);
  const next = earliestPointAfter(
    catalog,
    history,
    segmentStart(replay.segmentNumber + 1, walSegmentSize),
  );
  const expired = givenUp(
    catalog,
    new Map(),
    walSegmentSize,
  )(parseSegmentName(segment, walSegmentSize));
  const problem = !missing
    ? unlogged
      ? `was written under ${UNLOGGED}`
      : 'is damaged'
    : expired
      ? 'was expired by --keep-wal-days'
      : 'is missing';
  const message = `the WAL segment ${segment} ${problem}, and recovery cannot get past it`;
  return new PgmusterError('WAL_GAP', message, {
    facts: {
      segment,
      continuesAt,
      ...reachOf(unlogged ? { ...replay, last: replay.previous } : replay),
      nextReachableTime: next?.time,
      nextReachableLsn: next?.lsn,
    },
    hint: `${unlogged ? 'What the server did then is in no WAL. If the cluster still starts, take a full backup of it. Otherwise,' : 'Put the segment into ARCLOG_PATH if you have it. Without it,'} choose a target up to the last reachable LSN, or from the next reachable point on.`,
  });
}

/** How far a recovery gets without the segment that `damage` names. Undefined if it names none of the scan's. */
export async function followUpToDamage(
  op: Operation,
  scan: WalScan,
  damage: PgmusterError,
): Promise<WalReplay | undefined> {
  const files = new Map(scan.files);
  if (!files.delete(String(damage.facts.segment))) return undefined;
  return followWal(op, { ...scan, files });
}

/** A segment that has rotted is a gap too, and its error should say what lies on either side. */
export async function withNearestPoints(
  op: Operation,
  { catalog, inventory }: Omit<StoredHistory, 'history'>,
  scan: WalScan,
  error: PgmusterError,
): Promise<PgmusterError> {
  const replay = await followUpToDamage(op, scan, error);
  if (!replay) return error;

  const stored = { catalog, inventory, history: scan.history };
  const gap = endsAtGap(op, stored, replay) ? gapError(op, stored, replay) : undefined;
  const facts = { ...gap?.facts, ...error.facts };
  return new PgmusterError(error.code, error.message, { facts, hint: gap?.hint ?? error.hint });
}

export function reachOf({ last, lastCommit }: WalReplay): Facts {
  return {
    lastReachableLsn: last ? formatLsn(last.lsn) : undefined,
    lastCommit: lastCommit === null ? undefined : formatTimestamp(lastCommit.time),
  };
}
