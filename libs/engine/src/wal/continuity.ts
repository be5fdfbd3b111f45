import type { Catalog } from '#catalog/catalog';
import { earliestPointAfter, vouchedEnd } from '#catalog/restore-candidates';
import { givenUp } from '#catalog/wal-horizon';
import { PgmusterError, hasCode, type Facts } from '#common/errors';
import { formatLsn } from '#postgres/lsn';
import { segmentOnPath, type History } from '#postgres/timeline';
import { formatTimestamp } from '#postgres/timestamp';
import { parseSegmentName, segmentStart } from '#postgres/wal-name';

import type { Operation } from '../operation.js';
import { followWal, type WalJourney, type WalRoute } from './follow-wal.js';
import type { WalInventory } from './wal-inventory.js';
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
  const next = earliestPointAfter(
    catalog,
    history,
    segmentStart(journey.segmentNumber + 1, walSegmentSize),
  );
  const expired = givenUp(
    catalog,
    new Map(),
    walSegmentSize,
  )(parseSegmentName(segment, walSegmentSize));
  const problem = !missing
    ? 'is damaged'
    : expired
      ? 'was expired by --keep-wal-days'
      : 'is missing';
  const message = `the WAL segment ${segment} ${problem}, and recovery cannot get past it`;
  return new PgmusterError('WAL_GAP', message, {
    facts: {
      segment,
      continuesAt,
      ...reachOf(journey),
      nextReachableTime: next?.time,
      nextReachableLsn: next?.lsn,
    },
    hint: 'Put the segment into ARCLOG_PATH if you have it. Without it, choose a target up to the last reachable LSN, or from the next reachable point on.',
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

export function reachOf({ last, lastCommit }: WalJourney): Facts {
  return {
    lastReachableLsn: last ? formatLsn(last.lsn) : undefined,
    lastCommit: lastCommit === null ? undefined : formatTimestamp(lastCommit.time),
  };
}
