import type { Catalog } from '#catalog/catalog';
import { earliestPointAfter, vouchedEnd } from '#catalog/restore-candidates';
import { givenUp } from '#catalog/wal-horizon';
import { UNLOGGED } from '#catalog/windows';
import { PgmusterError, hasCode, type Facts } from '#common/errors';
import { formatLsn } from '#postgres/wal/lsn';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { formatTimestamp } from '#postgres/wal/timestamp';
import { parseSegmentName, segmentStart } from '#postgres/wal/wal-name';

import type { Operation } from '../operation.js';
import { followWal, type WalReplay, type WalRoute } from './follow-wal.js';
import type { WalInventory } from './wal-inventory.js';
import { isArchived } from './wal-source.js';

interface WalPath {
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly history: History;
}

/** The error to give when WAL is known to go on beyond the place where a replay had to end. */
export function gapAfter(
  op: Operation,
  { catalog, inventory, history }: WalPath,
  replay: WalReplay,
): PgmusterError | undefined {
  const { walSegmentSize } = op.repository.cluster;
  const missing = replay.outcome === 'missing';
  const unlogged = replay.outcome === 'unlogged';

  const reached = missing
    ? segmentStart(replay.segmentNumber, walSegmentSize)
    : (replay.last?.end ?? 0n);
  const continuesAt = inventory.nextOnPath(history, replay.segmentNumber);
  const whole =
    !unlogged &&
    !replay.isBroken &&
    continuesAt === undefined &&
    (missing || !isArchived(replay.segments.at(-1)!)) &&
    reached >= vouchedEnd(catalog, history) &&
    reached >= (history.ancestors.at(-1)?.until ?? 0n);
  if (whole) return undefined;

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

/** A segment that has rotted is a gap too, and its error should say what lies on either side. */
export async function withNearestPoints(
  op: Operation,
  path: WalPath,
  route: WalRoute,
  error: unknown,
): Promise<unknown> {
  const files = new Map(route.files);
  if (!hasCode(error, 'CORRUPT_DATA') || !files.delete(String(error.facts.segment))) return error;

  const gap = gapAfter(op, path, await followWal(op, { ...route, files }));
  const facts = { ...gap?.facts, ...error.facts };
  return new PgmusterError(error.code, error.message, { facts, hint: gap?.hint ?? error.hint });
}

export function reachOf({ last, lastCommit }: WalReplay): Facts {
  return {
    lastReachableLsn: last ? formatLsn(last.lsn) : undefined,
    lastCommit: lastCommit === null ? undefined : formatTimestamp(lastCommit.time),
  };
}
