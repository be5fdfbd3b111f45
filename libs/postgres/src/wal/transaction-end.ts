import { readBody, type WalRecord } from './record-body.js';
import { KINDS, hasKindFlag, kindOf, xidOf } from './record-kinds.js';
import { fromPostgresEpoch, type Timestamp } from './timestamp.js';

const HAS_DATABASE = 0x1;
const HAS_SUBTRANSACTIONS = 0x2;
const HAS_RELATIONS = 0x4;
const HAS_INVALIDATIONS = 0x8;
const HAS_STATISTICS = 0x100;

export interface TransactionEnd {
  readonly xid: number;
  /** Those that were not rolled back before. */
  readonly subtransactions: readonly number[];
  readonly isCommit: boolean;
  readonly time: Timestamp;
  /** It tells other sessions to forget catalog rows, as every commit of DDL does. */
  readonly changesCatalogs: boolean;
}

/** Reads a commit or an abort, be it of a prepared transaction or not. */
export function transactionEnd(
  record: Pick<WalRecord, 'lsn' | 'bytes'>,
  majorVersion: number,
): TransactionEnd {
  const kind = kindOf(record.bytes);
  return readBody(record, majorVersion, ({ data }) => {
    const present = hasKindFlag(record.bytes) ? data.readUInt32LE(8) : 0;
    let at = present & HAS_DATABASE ? 20 : 12;
    const passArray = (flag: number, itemSize: number): Buffer => {
      if (!(present & flag)) return data.subarray(0, 0);
      const start = at + 4;
      at = start + data.readUInt32LE(at) * itemSize;
      return data.subarray(start, at);
    };

    const ids = passArray(HAS_SUBTRANSACTIONS, 4);
    passArray(HAS_RELATIONS, 12);
    passArray(HAS_STATISTICS, majorVersion >= 18 ? 16 : 12);
    passArray(HAS_INVALIDATIONS, 16);

    const isPrepared = kind === KINDS.commitPrepared || kind === KINDS.abortPrepared;
    return {
      xid: isPrepared ? data.readUInt32LE(at) : xidOf(record.bytes),
      subtransactions: Array.from({ length: ids.length / 4 }, (_, i) => ids.readUInt32LE(4 * i)),
      isCommit: kind === KINDS.commit || kind === KINDS.commitPrepared,
      time: fromPostgresEpoch(data.readBigInt64LE(0)),
      changesCatalogs: (present & HAS_INVALIDATIONS) !== 0,
    };
  });
}

/** Whether the data of a plain commit or abort has nothing that `transactionEnd` adds to its id and time. */
export function isBareEnd(record: Buffer, dataStart: number): boolean {
  return (
    !hasKindFlag(record) ||
    (record.readUInt32LE(dataStart + 8) & (HAS_SUBTRANSACTIONS | HAS_INVALIDATIONS)) === 0
  );
}
