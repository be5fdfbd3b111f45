import type { ObjectStore } from '#storage/object-store';

import {
  CHUNK_HEADER_SIZE,
  chunkBuffer,
  chunkLength,
  verifyChunk,
  type ChunkPlace,
} from './chunk.js';

export interface PlacedChunk extends ChunkPlace {
  readonly chunk: Buffer;
}

/** The verified chunks of an object that is in memory. */
export function* splitChunks(object: Buffer, key: string): Generator<PlacedChunk> {
  for (let offset = 0; offset < object.length;) {
    const place = { key, offset };
    const chunk = object.subarray(offset, offset + chunkLength(object.subarray(offset), place));
    verifyChunk(chunk, place);
    yield { ...place, chunk };
    offset += chunk.length;
  }
}

/** The verified chunks of a stored object. Each one's bytes last until the next is asked for. */
export async function* streamChunks(store: ObjectStore, key: string): AsyncGenerator<PlacedChunk> {
  await using reader = await store.openReader(key);
  const buffer = chunkBuffer();

  for (let offset = 0; ;) {
    const place = { key, offset };
    const got = await reader.read(offset, buffer.subarray(0, CHUNK_HEADER_SIZE));
    if (got === 0) return;

    const length = chunkLength(buffer.subarray(0, got), place);
    const rest = await reader.read(offset + got, buffer.subarray(got, length));
    const chunk = buffer.subarray(0, got + rest);
    verifyChunk(chunk, place);
    yield { ...place, chunk };
    offset += length;
  }
}
