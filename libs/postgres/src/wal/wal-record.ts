import { corruptData } from '#common/errors';

import { readLimits, type ServerLimits } from '../cluster/control-file.js';
import { spells } from './encodings.js';
import { formatLsn } from './lsn.js';
import { RECORD_HEADER_SIZE, relationOffset, type WalRecord } from './record-body.js';
import type { RecoveryPoint } from './recovery-target.js';
import { fromPostgresEpoch, type Timestamp } from './timestamp.js';
import { transactionEnd } from './transaction-end.js';

const INFO_OFFSET = 16;
const MANAGER_OFFSET = 17;

const XLOG_MANAGER = 0;
const XLOG_SWITCH = 0x40;
const XLOG_PARAMETER_CHANGE = 0x60;
const XLOG_RESTORE_POINT = 0x70;

const XACT_MANAGER = 1;
const XACT_KIND_MASK = 0x70;
const XACT_COMMIT = 0x00;
const XACT_PREPARE = 0x10;
const XACT_ABORT = 0x20;
const XACT_COMMIT_PREPARED = 0x30;
const XACT_ABORT_PREPARED = 0x40;
const XACT_SETTLING = [
  XACT_COMMIT,
  XACT_PREPARE,
  XACT_ABORT,
  XACT_COMMIT_PREPARED,
  XACT_ABORT_PREPARED,
];

const DATABASE_MANAGER = 4;

const TABLESPACE_MANAGER = 5;
const TABLESPACE_CREATE = 0x00;
const TABLESPACE_DROP = 0x10;

const STANDBY_MANAGER = 8;
const STANDBY_LOCK = 0x00;

const HEAP_MANAGER = 10;
const HEAP_KIND_MASK = 0x70;
const HEAP_INPLACE = 0x70;

const GLOBAL_TABLESPACE = 1664;

type Logged = Pick<WalRecord, 'lsn' | 'bytes'>;

function isXlog({ bytes }: Logged, kind: number): boolean {
  return bytes[MANAGER_OFFSET] === XLOG_MANAGER && (bytes[INFO_OFFSET]! & 0xf0) === kind;
}

/** Whether it is of a table or an index, and nothing else in this file has anything to say of it. */
export function onlyChangesPages({ bytes }: WalRecord): boolean {
  const manager = bytes[MANAGER_OFFSET]!;
  if (manager === HEAP_MANAGER) return (bytes[INFO_OFFSET]! & HEAP_KIND_MASK) !== HEAP_INPLACE;
  return manager > STANDBY_MANAGER;
}

export function isSegmentSwitch(record: WalRecord): boolean {
  return isXlog(record, XLOG_SWITCH);
}

/** Reads the payload of a record that refers to no block. It lies last, and its length is given last. */
function readData<T>({ bytes, lsn }: Logged, read: (data: Buffer) => T): T {
  const SHORT = 255;
  const ORIGIN = 253;
  const TOP_XID = 252;

  let at = RECORD_HEADER_SIZE;
  while (bytes[at] === ORIGIN || bytes[at] === TOP_XID) at += bytes[at] === ORIGIN ? 3 : 5;
  try {
    const length = bytes[at] === SHORT ? bytes.readUInt8(at + 1) : bytes.readUInt32LE(at + 1);
    return read(bytes.subarray(bytes.length - length));
  } catch {
    throw corruptData(`the WAL record at ${formatLsn(lsn)} is shorter than its kind must be`, {
      lsn: formatLsn(lsn),
    });
  }
}

/** The text that begins at `start` and ends at a zero byte. */
function textAt(data: Buffer, start: number): string {
  return data.toString('utf8', start, data.indexOf(0, start));
}

function transactionEndKind({ bytes }: WalRecord): 'plain' | 'prepared' | undefined {
  if (bytes[MANAGER_OFFSET] !== XACT_MANAGER) return undefined;

  const kind = bytes[INFO_OFFSET]! & XACT_KIND_MASK;
  if (kind === XACT_COMMIT || kind === XACT_ABORT) return 'plain';
  return kind === XACT_COMMIT_PREPARED || kind === XACT_ABORT_PREPARED ? 'prepared' : undefined;
}

/** The time of a commit or an abort; no other record can end a recovery to a time. */
export function transactionEndTime(record: WalRecord): Timestamp | undefined {
  return (
    transactionEndKind(record) &&
    fromPostgresEpoch(readData(record, (data) => data.readBigInt64LE(0)))
  );
}

export function commitTime(record: WalRecord): Timestamp | undefined {
  const kind = record.bytes[INFO_OFFSET]! & XACT_KIND_MASK;
  const isCommit = kind === XACT_COMMIT || kind === XACT_COMMIT_PREPARED;
  return isCommit ? transactionEndTime(record) : undefined;
}

function endedTransaction(record: WalRecord, majorVersion: number): number | undefined {
  const kind = transactionEndKind(record);
  if (kind !== 'prepared') return kind && record.bytes.readUInt32LE(4);
  return transactionEnd(record, majorVersion).xid;
}

/** In the encoding of the database that it was made in. */
export function restorePointName(record: Logged): Buffer | undefined {
  if (!isXlog(record, XLOG_RESTORE_POINT)) return undefined;
  return readData(record, (data) => data.subarray(8, data.indexOf(0, 8)));
}

export function restorePointTime(record: Logged): Timestamp {
  return fromPostgresEpoch(readData(record, (data) => data.readBigInt64LE(0)));
}

export function changedLimits(record: WalRecord): ServerLimits | undefined {
  return isXlog(record, XLOG_PARAMETER_CHANGE)
    ? readData(record, (data) => readLimits(data, 0))
    : undefined;
}

/** Whether the server was restarted here with wal_level = minimal, which leaves changes out of WAL. */
export function stopsLogging(record: WalRecord): boolean {
  return (
    isXlog(record, XLOG_PARAMETER_CHANGE) && readData(record, (data) => data.readInt32LE(20) === 0)
  );
}

/** The directory in which replaying this record creates a tablespace, if it does. */
export function createdTablespace(record: WalRecord): string | undefined {
  const { bytes } = record;
  if (bytes[MANAGER_OFFSET] !== TABLESPACE_MANAGER) return undefined;
  if ((bytes[INFO_OFFSET]! & 0xf0) !== TABLESPACE_CREATE) return undefined;

  // The path is empty for a tablespace that lies in pg_tblspc itself.
  return readData(record, (data) => textAt(data, 4)) || undefined;
}

/**
 * What a record does to those who read the cluster. It "settles" a transaction, or acts ahead of
 * one's commit: it "locks" readers out of a table, or "drops" a database or tablespace.
 */
export function effectOf(
  record: WalRecord,
  majorVersion: number,
): 'settles' | 'locks' | 'drops' | undefined {
  const { bytes } = record;
  const kind = bytes[INFO_OFFSET]! & 0xf0;
  switch (bytes[MANAGER_OFFSET]) {
    case XACT_MANAGER:
      return XACT_SETTLING.includes(kind & XACT_KIND_MASK) ? 'settles' : undefined;
    case STANDBY_MANAGER:
      return kind === STANDBY_LOCK ? 'locks' : undefined;
    case TABLESPACE_MANAGER:
      return kind === TABLESPACE_DROP ? 'drops' : undefined;
    case HEAP_MANAGER: {
      // A DROP DATABASE first marks its row invalid, in place. A VACUUM's rare change looks the same.
      const isInPlace = (kind & HEAP_KIND_MASK) === HEAP_INPLACE;
      return isInPlace &&
        bytes.readUInt32LE(relationOffset(bytes, majorVersion)) === GLOBAL_TABLESPACE
        ? 'drops'
        : undefined;
    }
    case DATABASE_MANAGER: {
      const isDrop = kind === (majorVersion >= 15 ? 0x20 : 0x10);
      // A database that has moved drops its old files after its commit, in no transaction.
      return isDrop && bytes.readUInt32LE(4) !== 0 ? 'drops' : undefined;
    }
    default:
      return undefined;
  }
}

/** Whether a recovery to `point` stops at this record, by PostgreSQL's rules. */
export function stopsAt(record: WalRecord, point: RecoveryPoint, majorVersion: number): boolean {
  switch (point.kind) {
    case 'end':
    case 'immediate':
      return false;
    case 'lsn':
      return record.lsn >= point.lsn;
    case 'name': {
      const name = restorePointName(record);
      return name !== undefined && spells(name, point.name);
    }
    case 'xid':
      return endedTransaction(record, majorVersion) === point.xid;
    case 'time': {
      const time = transactionEndTime(record);
      if (time === undefined) return false;
      return point.inclusive === false ? time >= point.time : time > point.time;
    }
  }
}
