import * as v from 'valibot';

import { OWN_READS, ReadsSchema } from '#catalog/formats';
import { corruptData } from '#common/errors';
import { formatIsoTime } from '#common/time';

import { checksum, formatChecksum } from '../checksum.js';
import {
  CHUNK_CAPACITY,
  CHUNK_SIZE,
  chunkBuffer,
  decodeChunk,
  encodeChunk,
  type ChunkPlace,
} from '../packs/chunk.js';
import { splitChunks, streamChunks, type PlacedChunk } from '../packs/chunk-sequence.js';
import { Checksum, Count, parseStored } from '../document.js';
import type { Objects } from '../objects.js';

const HeaderSchema = v.object({
  name: v.string(),
  size: v.pipe(Count, v.maxValue(2 ** 30)),
  checksum: Checksum,
  /** When the server last wrote to the file, as far as is known. */
  writtenAt: v.pipe(v.string(), v.transform(Date.parse), v.finite()),
  /** What its writer can open. Versions up to 0.2.0 do not say. */
  reads: v.optional(ReadsSchema),
});

/** More than the first chunk of a WAL object takes. */
const HEADER_ROOM = 512;

export type WalHeader = v.InferOutput<typeof HeaderSchema>;

export interface WalFile {
  readonly name: string;
  readonly bytes: Buffer;
  readonly writtenAt: number;
}

type ObjectPlace = Omit<ChunkPlace, 'offset'>;

let scratch: Buffer | undefined;

/** A chunk with a JSON header, then the file's bytes in chunks. */
export function encodeWalObject(
  { name, bytes, writtenAt }: WalFile,
  place: ObjectPlace,
  compress: boolean,
  reuse?: Buffer,
): Buffer {
  const header = JSON.stringify({
    name,
    size: bytes.length,
    checksum: formatChecksum(checksum(bytes)),
    writtenAt: formatIsoTime(writtenAt),
    reads: OWN_READS,
  });

  const parts: Buffer[] = [Buffer.from(header)];
  for (let at = 0; at < bytes.length; at += CHUNK_SIZE) {
    parts.push(bytes.subarray(at, at + CHUNK_SIZE));
  }

  const room = walObjectCapacity(bytes.length);
  const buffer = reuse && reuse.length >= room ? reuse : Buffer.allocUnsafe(room);
  let size = 0;
  for (const part of parts) {
    size += encodeChunk(part, buffer.subarray(size), compress, { ...place, offset: size }).length;
  }
  return buffer.subarray(0, size);
}

/** The size of a buffer that `encodeWalObject` can reuse for files of up to `size` bytes. */
export function walObjectCapacity(size: number): number {
  return (Math.ceil(size / CHUNK_SIZE) + 1) * CHUNK_CAPACITY;
}

/** A stored WAL object's first chunk, without fetching the rest. Undefined when there is no such object. */
export async function readHeaderChunk(
  objects: Objects,
  key: string,
): Promise<PlacedChunk | undefined> {
  for await (const first of streamChunks(objects, key, HEADER_ROOM)) return first;
  return undefined;
}

export function decodeWalHeader(
  first: PlacedChunk | undefined,
  name: string,
  key: string,
): WalHeader {
  const text = first && decodeChunk(first.chunk, (scratch ??= chunkBuffer()), first).toString();
  const header = parseStored(text ?? '', HeaderSchema, key);
  if (header.name !== name) throw corruptData(`"${key}" holds ${header.name}`, { object: key });
  return header;
}

/** Decodes into `reuse` when that is large enough. */
export function decodeWalObject(
  object: Buffer,
  name: string,
  place: ObjectPlace,
  reuse?: Buffer,
): WalFile {
  const { key } = place;
  const [first, ...rest] = splitChunks(object, place);
  const header = decodeWalHeader(first, name, key);
  const damaged = (): Error => corruptData(`"${key}" is incomplete or damaged`, { object: key });
  if (rest.length !== Math.ceil(header.size / CHUNK_SIZE)) throw damaged();

  const room = header.size + CHUNK_CAPACITY - CHUNK_SIZE;
  const buffer = reuse && reuse.length >= room ? reuse : Buffer.allocUnsafe(room);
  let size = 0;
  for (const placed of rest) {
    size += decodeChunk(placed.chunk, buffer.subarray(size), placed).length;
  }

  const bytes = buffer.subarray(0, size);
  if (formatChecksum(checksum(bytes)) !== header.checksum) throw damaged();
  return { name, bytes, writtenAt: header.writtenAt };
}

/** A buffer that `decodeWalObject` can reuse for segments of this size. */
export function segmentBuffer(segmentSize: number): Buffer {
  return Buffer.allocUnsafeSlow(segmentSize + CHUNK_CAPACITY - CHUNK_SIZE);
}
