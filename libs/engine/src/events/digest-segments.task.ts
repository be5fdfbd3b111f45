import { unlessCorrupt } from '#common/errors';
import { nextXidOffset } from '#postgres/cluster/control-file';
import {
  mainDataLength,
  malformedRecord,
  readBody,
  relationOffset,
  type WalRecord,
} from '#postgres/wal/record-body';
import { DATABASE_MANAGER, KINDS, kindOf, managerOf, xidOf } from '#postgres/wal/record-kinds';
import { fromPostgresEpoch } from '#postgres/wal/timestamp';
import { isBareEnd, transactionEnd } from '#postgres/wal/transaction-end';
import { WalReader } from '#postgres/wal/wal-reader';

import type { WorkerContext } from '../pool/worker-context.js';
import { fetchAhead, readWalSource, type WalSource } from '../wal/wal-source.js';
import { DigestBuilder, ENTRY, type Digest } from './digest.js';

/** Of a delete: it takes back an INSERT … ON CONFLICT, or is half of an update that changes partitions. */
const IS_SPECULATIVE = 0x08;
const IS_PARTITION_MOVE = 0x10;

interface DigestRequest {
  /** Consecutive segments. Those past `count` are there to finish the run's last record. */
  readonly sources: readonly WalSource[];
  readonly first: number;
  readonly count: number;
  readonly watched: readonly number[];
}

/** Counts the rows that each transaction inserts, deletes and updates, and keeps the records that name things. */
export async function digestSegments(
  { repository, segmentBuffer, limit }: WorkerContext,
  { sources, first, count, watched }: DigestRequest,
): Promise<Digest> {
  const { walSegmentSize, majorVersion } = repository.cluster;
  const runEnd = (first + count) * walSegmentSize;
  const reader = new WalReader(walSegmentSize);
  const digester = new Digester(new Set(watched), majorVersion);
  const digest = (endsIn?: number, isBroken?: boolean): Digest => ({
    first,
    count,
    lastName: sources[count - 1]!.name,
    watched,
    unwatched: [...digester.unwatched],
    ...digester.digest.finish(),
    endsIn,
    isBroken,
  });

  using _ahead = { [Symbol.dispose]: () => repository.wal.fetchAhead([]) };
  for (let index = 0; index < count || reader.isInRecord; index++) {
    if (!limit) fetchAhead(repository, sources.slice(index, count));
    const source = sources[index];
    const file = source && (await unlessCorrupt(readWalSource(repository, source, segmentBuffer)));
    if (!file) return digest(first + index, source !== undefined);

    for (const record of reader.read(file.bytes, first + index)) {
      if (record.position >= runEnd) return digest();
      digester.add(record);
      if (index >= count) return digest();
    }
    if (reader.ended) return digest(first + index, file.isBroken);
  }
  return digest();
}

class Digester {
  readonly digest = new DigestBuilder();
  readonly unwatched = new Set<number>();

  constructor(
    private readonly watched: ReadonlySet<number>,
    private readonly majorVersion: number,
  ) {}

  add(record: WalRecord): void {
    try {
      this.addByKind(record);
    } catch (error) {
      throw error instanceof RangeError ? malformedRecord(record.lsn) : error;
    }
  }

  private addByKind(record: WalRecord): void {
    const { bytes } = record;
    const kind = kindOf(bytes);
    const relation = relationOffset(bytes, this.majorVersion);
    if (relation > 0) return this.addChange(record, kind, relation);

    switch (kind) {
      case KINDS.commit:
      case KINDS.abort: {
        const data = this.dataOf(bytes);
        if (!isBareEnd(bytes, data)) return this.keep(record, xidOf(bytes));
        const time = Number(fromPostgresEpoch(bytes.readBigInt64LE(data)));
        const type = kind === KINDS.commit ? ENTRY.committed : ENTRY.aborted;
        return this.digest.add(type, xidOf(bytes), record.position, time, 0);
      }
      case KINDS.commitPrepared:
      case KINDS.abortPrepared:
        return this.keep(record, transactionEnd(record, this.majorVersion).xid);
      case KINDS.checkpoint:
      case KINDS.shutdownCheckpoint: {
        const data = this.dataOf(bytes);
        const redo = Number(bytes.readBigUInt64LE(data));
        const nextXid = bytes.readUInt32LE(data + nextXidOffset(this.majorVersion));
        return this.digest.add(ENTRY.checkpoint, nextXid, redo, 0, 0);
      }
      case KINDS.restorePoint:
      case KINDS.relationMap:
        return this.keep(record);
      default:
        if (managerOf(bytes) === DATABASE_MANAGER) this.keep(record);
    }
  }

  private addChange(record: WalRecord, kind: number, relation: number): void {
    const { bytes } = record;
    const filenode = bytes.readUInt32LE(relation + 8);
    const isUpdate = kind === KINDS.update || kind === KINDS.hotUpdate;
    const writesRows =
      isUpdate ||
      kind === KINDS.delete ||
      kind === KINDS.insert ||
      kind === KINDS.multiInsert ||
      kind === KINDS.image;

    if (this.watched.has(filenode)) {
      // Any other record with a whole page counts too, since the backup may have that page torn.
      if (writesRows || this.hasImage(record)) this.keep(record);
    } else if (writesRows) this.unwatched.add(filenode);

    if (isUpdate) this.count(ENTRY.updated, bytes, relation);
    else if (kind === KINDS.delete) this.countDelete(bytes, relation);
    else this.countInserts(bytes, kind, relation);
  }

  private countDelete(bytes: Buffer, relation: number): void {
    const flags = bytes[this.dataOf(bytes) + 7]!;
    if (flags & IS_SPECULATIVE) {
      this.count(ENTRY.inserted, bytes, relation, -1);
    } else if (flags & IS_PARTITION_MOVE) {
      this.count(ENTRY.updated, bytes, relation);
      this.count(ENTRY.moved, bytes, relation);
    } else this.count(ENTRY.deleted, bytes, relation);
  }

  private countInserts(bytes: Buffer, kind: number, relation: number): void {
    if (kind === KINDS.insert) this.count(ENTRY.inserted, bytes, relation);
    if (kind === KINDS.multiInsert) {
      this.count(ENTRY.inserted, bytes, relation, bytes.readUInt16LE(this.dataOf(bytes) + 2));
    }
  }

  private count(type: number, bytes: Buffer, relation: number, rows = 1): void {
    const database = bytes.readUInt32LE(relation + 4);
    this.digest.countRow(type, xidOf(bytes), database, bytes.readUInt32LE(relation + 8), rows);
  }

  /** A record that is kept under no transaction stays in the index whatever becomes of its own. */
  private keep({ position, bytes }: WalRecord, xid = 0): void {
    this.digest.addRecord(xid, position, bytes);
  }

  private hasImage(record: WalRecord): boolean {
    return readBody(record, this.majorVersion, ({ blocks }) => blocks.some(({ image }) => image));
  }

  private dataOf(bytes: Buffer): number {
    return bytes.length - mainDataLength(bytes, this.majorVersion);
  }
}
