import { corruptData } from '#common/errors';
import { KIB } from '#common/units';

import type { PlacedChunk } from '../packs/chunk-sequence.js';
import {
  CHUNK_SIZE,
  chunkBuffer,
  decodeChunk,
  encodeChunk,
  type ChunkPlace,
} from '../packs/chunk.js';

/** Its offset in the segment (4), and when it was received, in milliseconds since 1970 (6). */
const HEADER_SIZE = 10;
const MAX_BYTES = CHUNK_SIZE - HEADER_SIZE;

/** A commit would wait longer for zstd than for these bytes to be written. */
const COMPRESSED_FROM = 32 * KIB;

/** A part of a segment that was still being written. */
export interface Piece {
  readonly offset: number;
  readonly bytes: Buffer;
  readonly receivedAt: number;
}

let plain: Buffer | undefined;
let encoded: Buffer | undefined;

/** As a row of chunks that begins at `place`. */
export function encodePiece({ offset, bytes, receivedAt }: Piece, place: ChunkPlace): Buffer {
  plain ??= chunkBuffer();
  encoded ??= chunkBuffer();
  const chunks: Buffer[] = [];
  for (let done = 0, at = place.offset; done < bytes.length; done += MAX_BYTES) {
    plain.writeUInt32LE(offset + done, 0);
    plain.writeUIntLE(receivedAt, 4, 6);
    const length = HEADER_SIZE + bytes.copy(plain, HEADER_SIZE, done, done + MAX_BYTES);
    const chunk = encodeChunk(plain.subarray(0, length), encoded, length >= COMPRESSED_FROM, {
      ...place,
      offset: at,
    });
    chunks.push(Buffer.from(chunk));
    at += chunk.length;
  }
  return chunks.length === 1 ? chunks[0]! : Buffer.concat(chunks);
}

/** Its bytes last until the next call. */
export function decodePiece(placed: PlacedChunk, segmentSize: number): Piece {
  const content = decodeChunk(placed.chunk, (plain ??= chunkBuffer()), placed);
  const bytes = content.subarray(HEADER_SIZE);
  if (bytes.length === 0 || content.readUInt32LE(0) + bytes.length > segmentSize) {
    throw corruptData(`"${placed.key}" holds something that is no piece of WAL`, {
      object: placed.key,
    });
  }
  return { offset: content.readUInt32LE(0), bytes, receivedAt: content.readUIntLE(4, 6) };
}
