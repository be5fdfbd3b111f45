import { chown, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';

import type { Owner } from '#common/files';
import { blankRecord, overwriteRecord } from '#postgres/wal/blank-record';
import { readBody, relationOffset, type WalRecord } from '#postgres/wal/record-body';
import { KINDS, kindOf } from '#postgres/wal/record-kinds';
import { WalReader } from '#postgres/wal/wal-reader';
import { segmentBuffer } from '#repository/wal/wal-object';

import type { WorkerContext } from '../pool/worker-context.js';
import { fetchAhead, readWalSource, type WalSource } from '../wal/wal-source.js';
import { isSelected, type Selection } from './selection.js';

export interface FilterTarget {
  readonly folder: string;
  readonly owner: Owner | undefined;
}

interface FilterRequest extends FilterTarget {
  /** Consecutive segments, from the one with the number `first`. */
  readonly sources: readonly WalSource[];
  readonly first: number;
  /** The range of `sources` to write. Their neighbours are there for the records that cross into them. */
  readonly from: number;
  readonly to: number;
  readonly selection: Selection;
}

/**
 * Writes segments in which each record of a relation that is left out has become one that does
 * nothing. So replay meets no missing page, and any that it does meet is real damage, and stops it.
 * CREATE TABLESPACE is taken out too, and the OIDs of those tablespaces are returned.
 */
export async function filterSegments(
  { repository, limit }: WorkerContext,
  request: FilterRequest,
): Promise<number[]> {
  const { sources, first, from, to, selection } = request;
  const { walSegmentSize, majorVersion } = repository.cluster;
  const reader = new WalReader(walSegmentSize);
  const buffers = [segmentBuffer(walSegmentSize), segmentBuffer(walSegmentSize)];
  const tablespaces: number[] = [];
  const write = async (index: number, bytes: Buffer): Promise<void> => {
    if (index >= from && index < to) await writeCompressed(request, sources[index]!.name, bytes);
  };

  using _ahead = { [Symbol.dispose]: () => repository.wal.fetchAhead([]) };
  let previous: Buffer | undefined;
  for (const [index, source] of sources.entries()) {
    if (!limit) fetchAhead(repository, sources.slice(index));
    const { bytes } = await readWalSource(repository, source, buffers[index % 2]);
    const start = (first + index) * walSegmentSize;

    for (const record of reader.read(bytes, first + index)) {
      if (kindOf(record.bytes) === KINDS.createTablespace) {
        tablespaces.push(readBody(record, majorVersion, ({ data }) => data.readUInt32LE(0)));
      } else if (isNeeded(record, selection, majorVersion)) continue;

      // No record of a relation is as long as a segment.
      const offset = record.position - start;
      const blank = blankRecord(record.bytes);
      if (offset >= 0) overwriteRecord([bytes], offset, blank);
      else overwriteRecord([previous!, bytes], offset + walSegmentSize, blank);
      if (index >= to) break;
    }
    if (previous) await write(index - 1, previous);
    previous = bytes;
  }
  await write(sources.length - 1, previous!);
  return tablespaces;
}

function isNeeded(record: WalRecord, selection: Selection, majorVersion: number): boolean {
  const isOf = (bytes: Buffer, at: number): boolean =>
    isSelected(selection, bytes.readUInt32LE(at + 4), bytes.readUInt32LE(at + 8));
  const relation = relationOffset(record.bytes, majorVersion);
  if (relation > 0) return isOf(record.bytes, relation);

  const kind = kindOf(record.bytes);
  // A revert reads a table just before the commit of the transaction that holds it.
  if (kind === KINDS.standbyLock) return false;
  if (kind !== KINDS.createFile && kind !== KINDS.truncateFile) return true;
  return readBody(record, majorVersion, ({ data }) =>
    isOf(data, kind === KINDS.createFile ? 0 : 4),
  );
}

/** The server needs only gzip to read it, which starts far sooner than Node. */
export async function writeCompressed(
  { folder, owner }: FilterTarget,
  name: string,
  bytes: Buffer,
): Promise<void> {
  const path = join(folder, `${name}.gz`);
  await writeFile(path, gzipSync(bytes, { level: 1, chunkSize: 2 ** 20 }), { mode: 0o600 });
  if (owner) await chown(path, owner.uid, owner.gid);
}
