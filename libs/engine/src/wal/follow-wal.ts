import { MIB } from '#common/units';
import { higherLimits } from '#postgres/cluster/control-file';
import type { Lsn } from '#postgres/wal/lsn';
import type { RecoveryPoint } from '#postgres/wal/recovery-target';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import type { Timestamp } from '#postgres/wal/timestamp';
import { segmentNumberOf } from '#postgres/wal/wal-name';

import { trackProgress, type Operation } from '../operation.js';
import type { OpenTail, ScanResult } from './scan-segments.task.js';
import type { WalSource } from './wal-source.js';

const MIN_RUN_BYTES = 4 * MIB;
const MAX_RUN_BYTES = 256 * MIB;

/** One record can be this long, and so can span this much WAL after its run. */
export const MAX_RECORD_SPAN = 1040 * MIB;

/** A stretch of WAL to read: along `history`, from `from` to `point` or `until`, whichever is first. */
export interface WalScan {
  readonly files: ReadonlyMap<string, WalSource>;
  readonly history: History;
  readonly from: Lsn;
  readonly point: RecoveryPoint;
  readonly until: Lsn | null;
  readonly credibleUntil?: Timestamp;
  readonly listedName?: string;
}

export interface WalReplay extends ScanResult {
  /** The segments that a recovery reads to get that far. */
  readonly segments: readonly WalSource[];
}

/** Replays WAL on paper: checks each record from `from` on, and says how far a recovery gets. */
export async function followWal(op: Operation, scan: WalScan): Promise<WalReplay> {
  const { walSegmentSize } = op.repository.cluster;
  const first = segmentNumberOf(scan.from, walSegmentSize);
  const sources = unbrokenSegments(scan, first, walSegmentSize);

  const wanted =
    scan.until === null ? Infinity : segmentNumberOf(scan.until, walSegmentSize) - first + 1;
  const total = Math.min(sources.length, wanted);
  const count = Math.ceil(
    Math.min(
      MAX_RUN_BYTES / walSegmentSize,
      Math.max(MIN_RUN_BYTES / walSegmentSize, total / op.pool.size),
    ),
  );
  const advance = trackProgress(op, 'check WAL', total * walSegmentSize);

  const scanRun = async (at: number): Promise<ScanResult> => {
    const { from, point, until, credibleUntil, listedName } = scan;
    const run = sources.slice(at, at + count + Math.ceil(MAX_RECORD_SPAN / walSegmentSize) + 1);
    const request = {
      sources: run,
      firstNumber: first + at,
      count,
      from,
      point,
      until,
      credibleUntil,
      listedName,
    };
    const result = await op.pool.run('scanSegments', request);
    advance(Math.max(0, Math.min(count, total - at)) * walSegmentSize);
    return result;
  };

  let replay: ScanResult | undefined;
  for (let at = 0; ; at += count * op.pool.size) {
    op.signal.throwIfAborted();
    const starts = Array.from({ length: op.pool.size }, (_, i) => at + i * count);
    // Damage in a run beyond the target must not fail the runs before it.
    const wave = await Promise.allSettled(
      starts.filter((start) => start === at || start < total).map(scanRun),
    );

    for (const run of wave) {
      if (run.status === 'rejected') throw run.reason;
      replay = join(replay, run.value);
      if (replay.outcome !== 'continues') {
        return { ...replay, segments: sources.slice(0, replay.segmentNumber - first + 1) };
      }
    }
  }
}

/** The segments along a history, from one on until one is missing. */
export function unbrokenSegments(
  { files, history }: Pick<WalScan, 'files' | 'history'>,
  first: number,
  segmentSize: number,
): WalSource[] {
  const sources: WalSource[] = [];
  for (;;) {
    const source = files.get(segmentOnPath(history, first + sources.length, segmentSize));
    if (!source) return sources;
    sources.push(source);
  }
}

function join(earlier: ScanResult | undefined, later: ScanResult): ScanResult {
  return {
    ...later,
    last: later.last ?? earlier?.last ?? null,
    previous: later.previous ?? (later.last ? earlier?.last : earlier?.previous) ?? null,
    lastCommit: later.lastCommit ?? earlier?.lastCommit ?? null,
    tail: earlier ? joinTails(earlier.tail, later.tail) : later.tail,
    drops: [...(earlier?.drops ?? []), ...later.drops],
    tablespaces: [...(earlier?.tablespaces ?? []), ...later.tablespaces],
    restorePoints: [...(earlier?.restorePoints ?? []), ...later.restorePoints],
    limits: higherLimits(earlier?.limits ?? [], later.limits),
  };
}

function joinTails(earlier: OpenTail, later: OpenTail): OpenTail {
  if (later.since !== null) return later;
  return {
    since: earlier.since,
    locks: earlier.locks || later.locks,
    drops: earlier.drops || later.drops,
  };
}
