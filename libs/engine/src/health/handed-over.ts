import type { Lsn } from '#postgres/wal/lsn';
import {
  historyFileName,
  parseSegmentName,
  segmentName,
  segmentNumberOf,
  timelineOfName,
  walFileKind,
} from '#postgres/wal/wal-name';

export interface PrimaryPosition {
  readonly timeline: number;
  /** Where that timeline began. Null for the first. */
  readonly forkedAt: Lsn | null;
  /** All WAL before this is flushed. */
  readonly flushed: Lsn;
  /** The files that wait for the archiver, as listed after `flushed` was read. */
  readonly ready: readonly string[];
}

/**
 * The last file of its own timeline that a primary is done with, and which the repository must
 * therefore have. pg_stat_archiver would not do: a crash resets it, and it says nothing of the
 * segments that passed while archive_mode was off.
 */
export function lastHandedOver(
  { timeline, forkedAt, flushed, ready }: PrimaryPosition,
  segmentSize: number,
): string | null {
  const waiting = ready
    .filter((name) => walFileKind(name) === 'segment' && timelineOfName(name) === timeline)
    .map((name) => parseSegmentName(name, segmentSize).number);
  const number =
    waiting.reduce((a, b) => Math.min(a, b), segmentNumberOf(flushed, segmentSize)) - 1;

  const first = forkedAt === null ? 1 : segmentNumberOf(forkedAt, segmentSize);
  if (number >= first) return segmentName({ timeline, number }, segmentSize);
  const history = historyFileName(timeline);
  return forkedAt === null || ready.includes(history) ? null : history;
}
