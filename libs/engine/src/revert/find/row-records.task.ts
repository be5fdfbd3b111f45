import { corruptData } from '#common/errors';
import { readBody, relationOffset, type WalRecord } from '#postgres/wal/record-body';
import { KINDS, hasKindFlag, kindOf, xidOf } from '#postgres/wal/record-kinds';
import { WalReader } from '#postgres/wal/wal-reader';

import type { WorkerContext } from '../../pool/worker-context.js';
import { fetchAhead, readWalSource, type WalSource } from '../../wal/wal-source.js';
import { MOVED_AWAY, NO_TID, tidOf } from './net-changes.js';

/** Of a delete: it is half of an update that changes partitions. */
const IS_PARTITION_MOVE = 0x10;

/** A row's record is four numbers: its transaction, its filenode, and the places of the version that it ends and of the one that it makes. */
export const ROW_RECORD_SIZE = 4;

/** Where a commit's record lies. */
export interface CommitPlace {
  /** The beginning of the record before it. */
  readonly previous: number;
  readonly start: number;
  readonly end: number;
}

interface RowRecordsRequest {
  /** Consecutive segments. Those past `count` are there to finish the run's last record. */
  readonly sources: readonly WalSource[];
  readonly first: number;
  readonly count: number;
  readonly database: number;
  readonly filenodes: ReadonlySet<number>;
  /** With their subtransactions. */
  readonly xids: ReadonlySet<number>;
  readonly commits: ReadonlySet<number>;
  /** The last of the `commits`. */
  readonly until: number;
}

/** Lists the row versions that some transactions ended and made, in the order of the WAL. */
export async function findRowRecords(
  { repository, segmentBuffer, limit }: WorkerContext,
  request: RowRecordsRequest,
): Promise<{ rows: Float64Array; commits: CommitPlace[] }> {
  const { sources, first, count, database, filenodes, xids, until } = request;
  const { walSegmentSize, majorVersion } = repository.cluster;
  const runEnd = (first + count) * walSegmentSize;
  const reader = new WalReader(walSegmentSize);
  const rows: number[] = [];
  const commits: CommitPlace[] = [];

  using _ahead = { [Symbol.dispose]: () => repository.wal.fetchAhead([]) };
  reading: for (let index = 0; index < count || reader.isInRecord; index++) {
    if (!limit) fetchAhead(repository, sources.slice(index, count));
    const { bytes: segment } = await readWalSource(repository, sources[index]!, segmentBuffer);

    for (const record of reader.read(segment, first + index)) {
      const { bytes, position, endPosition } = record;
      if (position >= runEnd) break reading;
      if (request.commits.has(position)) {
        const previous = Number(bytes.readBigUInt64LE(8));
        commits.push({ previous, start: position, end: endPosition });
      }
      if (position >= until) break reading;

      const xid = xidOf(bytes);
      const relation = xids.has(xid) ? relationOffset(bytes, majorVersion) : 0;
      if (relation === 0 || bytes.readUInt32LE(relation + 4) !== database) continue;
      const filenode = bytes.readUInt32LE(relation + 8);
      if (!filenodes.has(filenode)) continue;
      for (const [ended, made] of versionsOf(record, majorVersion)) {
        rows.push(xid, filenode, ended, made);
      }
    }
    if (reader.ended) {
      const segmentName = sources[index]!.name;
      throw corruptData(`the WAL segment ${segmentName} ends too early`, { segment: segmentName });
    }
  }
  return { rows: Float64Array.from(rows), commits };
}

function versionsOf(record: WalRecord, majorVersion: number): Array<[number, number]> {
  const kind = kindOf(record.bytes);
  return readBody(record, majorVersion, ({ blocks, data }) => {
    // The pages of the visibility map are in another fork.
    const [target, source = target] = blocks.filter(({ fork }) => fork === 0);
    const made = (at: number): number => tidOf(target!.block, data.readUInt16LE(at));
    const ended = (): number => tidOf(source!.block, data.readUInt16LE(4));

    switch (kind) {
      case KINDS.insert:
        return [[NO_TID, made(0)]];
      case KINDS.multiInsert:
        // On a new page the rows take the first lines, and those are not listed.
        return Array.from({ length: data.readUInt16LE(2) }, (_, i) => [
          NO_TID,
          hasKindFlag(record.bytes) ? tidOf(target!.block, i + 1) : made(4 + 2 * i),
        ]);
      case KINDS.delete:
        return [[ended(), data[7]! & IS_PARTITION_MOVE ? MOVED_AWAY : NO_TID]];
      case KINDS.update:
      case KINDS.hotUpdate:
        return [[ended(), made(12)]];
      default:
        return [];
    }
  });
}
