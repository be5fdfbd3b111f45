import {
  CHUNK_HEADER_SIZE,
  chunkBuffer,
  chunkLength,
  verifyChunk,
  type ChunkPlace,
} from './chunk.js';
import type { Objects } from '../objects.js';

export interface PlacedChunk extends ChunkPlace {
  readonly chunk: Buffer;
}

/** The verified chunks of an object that is in memory. */
export function* splitChunks(
  object: Buffer,
  { key, cipher }: Omit<ChunkPlace, 'offset'>,
  start = 0,
): Generator<PlacedChunk> {
  for (let offset = start; offset < object.length;) {
    const place = { key, offset, cipher };
    const chunk = object.subarray(offset, offset + chunkLength(object.subarray(offset), place));
    verifyChunk(chunk, place);
    yield { ...place, chunk };
    offset += chunk.length;
  }
}

/**
 * The verified chunks of a stored object, which the caller expects to read as far as `until`. Each
 * one's bytes last until the next is asked for.
 */
export async function* streamChunks(
  { store, cipher }: Objects,
  key: string,
  until = Infinity,
): AsyncGenerator<PlacedChunk> {
  await using reader = await store.openReader(key);
  const buffer = chunkBuffer();

  for (let offset = 0; ;) {
    const place = { key, offset, cipher };
    const got = await reader.read(offset, buffer.subarray(0, CHUNK_HEADER_SIZE), until);
    if (got === 0) return;

    const length = chunkLength(buffer.subarray(0, got), place);
    const rest = await reader.read(offset + got, buffer.subarray(got, length), until);
    const chunk = buffer.subarray(0, got + rest);
    verifyChunk(chunk, place);
    yield { ...place, chunk };
    offset += length;
  }
}
