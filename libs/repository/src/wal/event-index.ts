import { unlessCorrupt } from '#common/errors';

import { EVENTS_PREFIX } from '../layout.js';
import type { Objects } from '../objects.js';
import { splitChunks } from '../packs/chunk-sequence.js';
import { CHUNK_SIZE, chunkBuffer, decodeChunk, encodeChunk } from '../packs/chunk.js';

/** How much WAL one object is about. */
const BLOCK_BYTES = 2 ** 28;

/** What "events" has found in the WAL, block by block. Losing it costs only reading that WAL again. */
export class EventIndex {
  readonly segmentsPerBlock: number;

  constructor(
    private readonly objects: Objects,
    walSegmentSize: number,
  ) {
    this.segmentsPerBlock = Math.max(1, BLOCK_BYTES / walSegmentSize);
  }

  blockOf(segmentNumber: number): number {
    return Math.floor(segmentNumber / this.segmentsPerBlock);
  }

  /** Undefined when it is missing or damaged. It may be cut short at a chunk's end. */
  read(block: number): Promise<Buffer | undefined> {
    const { store, cipher } = this.objects;
    const key = keyOf(block);
    const decode = (object: Buffer): Buffer =>
      Buffer.concat(
        Array.from(splitChunks(object, { key, cipher }), (placed) =>
          decodeChunk(placed.chunk, chunkBuffer(), placed),
        ),
      );
    return unlessCorrupt(store.get(key).then((object) => object && decode(object)));
  }

  write(block: number, content: Buffer): Promise<void> {
    const { store, cipher } = this.objects;
    const key = keyOf(block);
    const chunks: Buffer[] = [];
    for (let at = 0, offset = 0; at < content.length; at += CHUNK_SIZE) {
      const plain = content.subarray(at, at + CHUNK_SIZE);
      chunks.push(encodeChunk(plain, chunkBuffer(), true, { key, offset, cipher }));
      offset += chunks.at(-1)!.length;
    }
    return store.put(key, Buffer.concat(chunks), { durable: false });
  }

  /** Removes the blocks that end before a segment. */
  async removeBefore(segmentNumber: number): Promise<void> {
    const { store } = this.objects;
    const first = nameOf(this.blockOf(segmentNumber));
    await store.delete((await store.list(EVENTS_PREFIX)).filter((key) => key < first));
  }
}

/** Version 0.2.0 keeps an index with less in it under this name alone. Either version removes both. */
function nameOf(block: number): string {
  return EVENTS_PREFIX + block.toString(16).toUpperCase().padStart(10, '0');
}

export function isIndexOfVersion1(key: string): boolean {
  return /^[\dA-F]{10}$/.test(key.slice(EVENTS_PREFIX.length));
}

function keyOf(block: number): string {
  return `${nameOf(block)}.2`;
}
