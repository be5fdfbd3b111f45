import { isUtf8 } from 'node:buffer';

import { explain } from '#common/errors';
import { higherLimits, type ServerLimits } from '#postgres/cluster/control-file';
import { dropStepOf, type DropStep } from '#postgres/wal/database-drop';
import type { Lsn } from '#postgres/wal/lsn';
import type { WalRecord } from '#postgres/wal/record-body';
import type { RecoveryPoint } from '#postgres/wal/recovery-target';
import type { Timestamp } from '#postgres/wal/timestamp';
import { segmentNumberOf, segmentStart } from '#postgres/wal/wal-name';
import { WalReader } from '#postgres/wal/wal-reader';
import {
  changedLimits,
  createdTablespace,
  effectOf,
  isSegmentSwitch,
  onlyChangesPages,
  restorePointName,
  restorePointTime,
  stopsAt,
  stopsLogging,
  transactionEndTime,
} from '#postgres/wal/wal-record';

import type { WorkerContext } from '../pool/worker-context.js';
import { fetchAhead, readWalSource, type WalSource } from './wal-source.js';

interface ScanRequest {
  /** Consecutive segments. Those past `count` are there to finish the run's last record. */
  readonly sources: readonly WalSource[];
  readonly firstNumber: number;
  readonly count: number;
  /** Records before this are passed over. */
  readonly from: Lsn;
  readonly point: RecoveryPoint;
  /** Stop after the record that reaches this. */
  readonly until: Lsn | null;
  /** Commits with a later time are not believed: they neither stop the scan nor count. */
  readonly credibleUntil?: Timestamp;
  /** The restore points of this name are listed. */
  readonly listedName?: string;
}

/** The WAL after the last commit, abort or PREPARE, which changes no row that can be seen. */
export interface OpenTail {
  /** Null if it began before the scan did. */
  readonly since: Lsn | null;
  locks: boolean;
  drops: boolean;
}

export interface SeenRecord {
  readonly lsn: Lsn;
  readonly end: Lsn;
  /** Where a recovery that has replayed it stands: after a switch, at the end of the segment. */
  readonly replayed: Lsn;
  /** Of a commit or an abort. */
  readonly time?: Timestamp;
  /** Of a restore point: its name is in another encoding than UTF-8. */
  readonly isForeignName?: boolean;
}

export interface RestorePoint {
  readonly lsn: Lsn;
  readonly time: Timestamp;
}

export interface ScanResult {
  /**
   * "target" and "until" are the request's; "continues" means that the next run follows on.
   * The WAL ends at an "invalid" record or page, or where the next segment is "missing".
   * No recovery gets past the record that says that what follows is "unlogged".
   */
  outcome: 'target' | 'until' | 'continues' | 'invalid' | 'missing' | 'unlogged';
  /** It has ended in a streamed segment of which more was stored. */
  isBroken?: boolean;
  /** The segment in which the scan ended, or the missing one. */
  segmentNumber: number;
  /** The last valid record; with "target", the one at which recovery stops. */
  last: SeenRecord | null;
  /** The record before that one. */
  previous: SeenRecord | null;
  /** The last commit or abort that was read, the target's own left out. */
  lastCommit: { readonly lsn: Lsn; readonly time: Timestamp } | null;
  /** Up to the target's own record. */
  tail: OpenTail;
  /** The steps of each DROP DATABASE that was met. */
  readonly drops: DropStep[];
  /** The directories in which replay creates tablespaces. */
  readonly tablespaces: string[];
  /** The restore points of the listed name. */
  readonly restorePoints: RestorePoint[];
  /** The highest limits that the server was restarted with. */
  limits: ServerLimits;
}

/** Reads every record of a run of segments as a recovery would. */
export async function scanSegments(
  worker: WorkerContext,
  request: ScanRequest,
): Promise<ScanResult> {
  const { walSegmentSize, majorVersion } = worker.repository.cluster;
  const runEnd = (request.firstNumber + request.count) * walSegmentSize;
  const from = Number(request.from);
  const until = Number(request.until ?? Infinity);
  const stop = Math.min(until, request.point.kind === 'lsn' ? Number(request.point.lsn) : Infinity);
  const { listedName } = request;
  const listed =
    listedName === undefined ? undefined : ({ kind: 'name', name: listedName } as const);
  const reader = new WalReader(walSegmentSize);
  const result: ScanResult = {
    outcome: 'missing',
    segmentNumber: request.firstNumber,
    last: null,
    previous: null,
    lastCommit: null,
    tail: { since: null, locks: false, drops: false },
    drops: [],
    tablespaces: [],
    restorePoints: [],
    limits: [],
  };

  // Most records only change a page, and matter only if they turn out to be among the last two.
  let passed: WalRecord | undefined;
  let passedBefore: WalRecord | undefined;
  const catchUp = (): ScanResult => {
    for (const { lsn, end } of [passedBefore, passed].filter((record) => record !== undefined)) {
      result.previous = result.last;
      result.last = { lsn, end, replayed: end };
    }
    passed = passedBefore = undefined;
    return result;
  };

  const sure = sureCount(request, walSegmentSize);
  using _ahead = { [Symbol.dispose]: () => worker.repository.wal.fetchAhead([]) };
  for (const [index, source] of request.sources.entries()) {
    if (!worker.limit) fetchAhead(worker.repository, request.sources.slice(index, sure));
    const { bytes, isBroken } = await readWalSource(
      worker.repository,
      source,
      worker.segmentBuffer,
    ).catch((thrown: unknown) => {
      const error = explain(thrown);
      throw error.amended({ facts: { segment: source.name } });
    });

    for (const record of reader.read(bytes, result.segmentNumber)) {
      if (record.position >= runEnd) return { ...catchUp(), outcome: 'continues' };
      if (record.position < from) continue;
      if (record.endPosition < stop && onlyChangesPages(record)) {
        passedBefore = passed;
        passed = record;
        continue;
      }

      catchUp();
      const { lsn, end } = record;
      const time = transactionEndTime(record);
      const replayed = isSegmentSwitch(record)
        ? segmentStart(segmentNumberOf(end - 1n, walSegmentSize) + 1, walSegmentSize)
        : end;
      result.previous = result.last;
      result.last = { lsn, end, replayed, time };
      if (stopsLogging(record)) return { ...result, outcome: 'unlogged' };
      if (time !== undefined && time > (request.credibleUntil ?? time)) continue;

      const location = createdTablespace(record);
      if (location) result.tablespaces.push(location);
      const limits = changedLimits(record);
      if (limits) result.limits = higherLimits(result.limits, limits);

      if (listed && stopsAt(record, listed, majorVersion)) {
        result.restorePoints.push({ lsn, time: restorePointTime(record) });
      }
      if (stopsAt(record, request.point, majorVersion)) {
        const name = restorePointName(record);
        const last = { ...result.last, isForeignName: name !== undefined && !isUtf8(name) };
        return { ...result, last, outcome: 'target' };
      }
      if (time !== undefined) result.lastCommit = { lsn: record.lsn, time };
      const effect = effectOf(record, majorVersion);
      if (effect === 'settles') result.tail = { since: record.end, locks: false, drops: false };
      else if (effect) result.tail[effect] = true;
      const step = effect === 'drops' && dropStepOf(record, majorVersion);
      if (step) result.drops.push(step);

      if (record.endPosition >= until) {
        return { ...result, outcome: 'until' };
      }
    }

    if (reader.ended) return { ...catchUp(), outcome: 'invalid', isBroken };
    result.segmentNumber++;
  }
  return catchUp();
}

/** How many of the run's segments are sure to be read, unless it finds its target. */
function sureCount({ firstNumber, count, until }: ScanRequest, segmentSize: number): number {
  const last = until === null ? count : segmentNumberOf(until - 1n, segmentSize) - firstNumber;
  return Math.min(count, last) + 1;
}
