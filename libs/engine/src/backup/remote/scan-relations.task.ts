import { readBody, relationOffset } from '#postgres/wal/record-body';
import { KINDS, kindOf } from '#postgres/wal/record-kinds';
import { WalReader } from '#postgres/wal/wal-reader';

import type { WorkerContext } from '../../pool/worker-context.js';
import { fetchAhead, readWalSource, type WalSource } from '../../wal/wal-source.js';

export interface RelationScan {
  /** Consecutive segments. Those past `count` are there to finish the run's last record. */
  readonly sources: ReadonlyArray<WalSource | Uint8Array>;
  readonly first: number;
  readonly count: number;
  /** Only the records that begin in this range count. */
  readonly from: number;
  readonly to: number;
  /** The filenodes whose changed blocks are wanted. */
  readonly watched: ReadonlySet<number>;
}

export interface RelationChanges {
  /** The relations that were cut short, as "database/filenode". */
  readonly truncated: Set<string>;
  /** The blocks of watched relations that were changed, as "database/filenode/fork/block". */
  readonly changed: Set<string>;
  /** Every record of the run that begins before this was read. */
  readonly reached: number;
}

/** Reads a run of WAL for what a remote backup cannot learn from the server. */
export async function scanRelations(
  { repository, segmentBuffer, limit }: WorkerContext,
  { sources, first, count, from, to, watched }: RelationScan,
): Promise<RelationChanges> {
  const { walSegmentSize, majorVersion } = repository.cluster;
  const end = Math.min(to, (first + count) * walSegmentSize);
  const reader = new WalReader(walSegmentSize);
  const found = { truncated: new Set<string>(), changed: new Set<string>() };
  const stored = sources.filter((source): source is WalSource => !(source instanceof Uint8Array));
  let reached = first * walSegmentSize;

  using _ahead = { [Symbol.dispose]: () => repository.wal.fetchAhead([]) };
  for (const [index, source] of sources.entries()) {
    if (!limit) fetchAhead(repository, stored.slice(index, count));
    const segment =
      source instanceof Uint8Array
        ? Buffer.from(source.buffer)
        : (await readWalSource(repository, source, segmentBuffer)).bytes;

    for (const record of reader.read(segment, first + index)) {
      const { bytes, position } = record;
      if (position >= end) return { ...found, reached: position };
      reached = record.endPosition;
      if (position < from) continue;

      if (kindOf(bytes) === KINDS.truncateFile) {
        // The new length comes first, and then the tablespace, the database and the filenode.
        readBody(record, majorVersion, ({ data }) =>
          found.truncated.add(`${data.readUInt32LE(8)}/${data.readUInt32LE(12)}`),
        );
      }
      const relation = watched.size > 0 ? relationOffset(bytes, majorVersion) : 0;
      if (relation === 0 || !watched.has(bytes.readUInt32LE(relation + 8))) continue;
      readBody(record, majorVersion, ({ blocks }) => {
        for (const { database, filenode, fork, block } of blocks) {
          found.changed.add(`${database}/${filenode}/${fork}/${block}`);
        }
      });
    }
    if (reader.ended) break;
    if (reader.isInRecord) continue;
    reached = (first + index + 1) * walSegmentSize;
    if (reached >= end) break;
  }
  return { ...found, reached };
}
