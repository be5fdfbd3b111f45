import { PAGE_SIZE } from '#postgres/cluster/data-directory';

import { CHUNK_SIZE, damagedChunk, type ChunkPlace } from './chunk.js';

/**
 * Every file is a row of 8 KiB pages, the last one padded with zeros, and is cut into slices of
 * 4,096 pages. A worker stores the pages of some slices as a group: data chunks with one page to a
 * slot, then an index chunk that names those chunks and each slot's page and hash.
 */
export const SLICE_PAGES = 4096;
export const SLICE_SIZE = SLICE_PAGES * PAGE_SIZE;
export const SLOTS_PER_CHUNK = CHUNK_SIZE / PAGE_SIZE;

export interface ChunkRef {
  readonly offset: number;
  readonly length: number;
  readonly checksum: bigint;
}

/** A group, named by its index chunk. */
export interface GroupRef extends ChunkRef {
  readonly backupId: string;
  readonly pack: string;
  /** No data chunk of it lies before this. A manifest's reader sets it. */
  start?: number;
}

/** The pages of one slice that one backup stores: `count` slots of a group. */
export interface Piece {
  readonly slice: number;
  readonly group: GroupRef;
  readonly firstSlot: number;
  readonly count: number;
}

export interface GroupIndex {
  readonly chunks: readonly ChunkRef[];
  /** For each slot, the page's number within its slice. */
  readonly pages: Uint16Array;
  readonly hashes: BigUint64Array;
}

const REF_SIZE = 20;

export function pagesIn(bytes: number): number {
  return Math.ceil(bytes / PAGE_SIZE);
}

export function encodeIndex({ chunks, pages, hashes }: GroupIndex): Buffer {
  const bytes = Buffer.alloc(4 + chunks.length * REF_SIZE + pages.length * 10);
  let at = bytes.writeUInt32LE(pages.length, 0);

  for (const chunk of chunks) {
    at = bytes.writeBigUInt64LE(BigInt(chunk.offset), at);
    at = bytes.writeUInt32LE(chunk.length, at);
    at = bytes.writeBigUInt64LE(chunk.checksum, at);
  }
  // As differences, the page numbers of a full backup compress to nothing.
  for (let slot = 0; slot < pages.length; slot++) {
    at = bytes.writeUInt16LE((pages[slot]! - (pages[slot - 1] ?? 0)) & 0xffff, at);
  }
  bytes.set(new Uint8Array(hashes.buffer, hashes.byteOffset, hashes.byteLength), at);
  return bytes;
}

export function decodeIndex(bytes: Buffer, place: ChunkPlace): GroupIndex {
  const slots = bytes.length >= 4 ? bytes.readUInt32LE(0) : 0;
  const chunkCount = Math.ceil(slots / SLOTS_PER_CHUNK);
  if (bytes.length !== 4 + chunkCount * REF_SIZE + slots * 10) {
    throw damagedChunk(place, 'is not a page index');
  }

  const chunks = Array.from({ length: chunkCount }, (_, i) => ({
    offset: Number(bytes.readBigUInt64LE(4 + i * REF_SIZE)),
    length: bytes.readUInt32LE(12 + i * REF_SIZE),
    checksum: bytes.readBigUInt64LE(16 + i * REF_SIZE),
  }));

  let at = 4 + chunkCount * REF_SIZE;
  const pages = new Uint16Array(slots);
  for (let slot = 0; slot < slots; slot++, at += 2) {
    pages[slot] = (pages[slot - 1] ?? 0) + bytes.readUInt16LE(at);
  }

  const hashes = new BigUint64Array(slots);
  bytes.copy(new Uint8Array(hashes.buffer), 0, at);
  return { chunks, pages, hashes };
}
