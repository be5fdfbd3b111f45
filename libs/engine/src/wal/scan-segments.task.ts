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
      if (request.until !== null && record.end >= request.until) {
        return { ...result, outcome: 'until' };
      }
    }

    if (reader.ended) return { ...result, outcome: 'invalid' };
    result.segmentNumber++;
  }
  return result;
}
