import { PgmusterError, explain } from '#common/errors';
import { higherLimits, type ServerLimits } from '#postgres/control-file';
import type { Lsn } from '#postgres/lsn';
import type { RecoveryPoint } from '#postgres/recovery-target';
import type { Timestamp } from '#postgres/timestamp';
import { segmentStart } from '#postgres/wal-name';
import { WalReader } from '#postgres/wal-reader';
import {
  changedLimits,
  createdTablespace,
  effectOf,
  stopsAt,
  transactionEndTime,
} from '#postgres/wal-record';

import type { Workbench } from '../pool/workbench.js';
import { readWalSource, type WalSource } from './wal-source.js';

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
}

/** The WAL after the last commit, abort or PREPARE, which changes no row that can be seen. */
export interface OpenTail {
  /** Null if it began before the scan did. */
  readonly since: Lsn | null;
  locks: boolean;
  drops: boolean;
}

export interface ScanResult {
  /**
   * "target" and "until" are the request's; "continues" means that the next run follows on.
   * The WAL ends at an "invalid" record or page, or where the next segment is "missing".
   */
  outcome: 'target' | 'until' | 'continues' | 'invalid' | 'missing';
  /** The segment in which the scan ended, or the missing one. */
  segmentNumber: number;
  /** The last valid record; with "target", the one at which recovery stops. */
  last: { readonly lsn: Lsn; readonly end: Lsn } | null;
  /** The last commit or abort that was read, the target's own left out. */
  lastCommit: { readonly lsn: Lsn; readonly time: Timestamp } | null;
  /** Up to the target's own record. */
  tail: OpenTail;
  /** The directories in which replay creates tablespaces. */
  readonly tablespaces: string[];
  /** The highest limits that the server was restarted with. */
  limits: ServerLimits;
}

/** Reads every record of a run of segments as a recovery would. */
export async function scanSegments(bench: Workbench, request: ScanRequest): Promise<ScanResult> {
  const { walSegmentSize, majorVersion } = bench.repository.cluster;
  const runEnd = segmentStart(request.firstNumber + request.count, walSegmentSize);
  const reader = new WalReader(walSegmentSize);
  const result: ScanResult = {
    outcome: 'missing',
    segmentNumber: request.firstNumber,
    last: null,
    lastCommit: null,
    tail: { since: null, locks: false, drops: false },
    tablespaces: [],
    limits: [],
  };

  for (const source of request.sources) {
    const { bytes } = await readWalSource(bench.repository, source, bench.segmentBuffer).catch(
      (thrown: unknown) => {
        const error = explain(thrown);
        throw new PgmusterError(error.code, error.message, {
          facts: { ...error.facts, segment: source.name },
          hint: error.hint,
        });
      },
    );

    for (const record of reader.read(bytes, result.segmentNumber)) {
      if (record.lsn >= runEnd) return { ...result, outcome: 'continues' };
      if (record.lsn < request.from) continue;

      result.last = { lsn: record.lsn, end: record.end };
      const location = createdTablespace(record);
      if (location) result.tablespaces.push(location);
      const limits = changedLimits(record);
      if (limits) result.limits = higherLimits(result.limits, limits);

      if (stopsAt(record, request.point, majorVersion)) return { ...result, outcome: 'target' };
      const time = transactionEndTime(record);
      if (time !== undefined) result.lastCommit = { lsn: record.lsn, time };
      const effect = effectOf(record, majorVersion);
      if (effect === 'settles') result.tail = { since: record.end, locks: false, drops: false };
      else if (effect) result.tail[effect] = true;

      if (request.until !== null && record.end >= request.until) {
        return { ...result, outcome: 'until' };
      }
    }

    if (reader.ended) return { ...result, outcome: 'invalid' };
    result.segmentNumber++;
  }
  return result;
}
