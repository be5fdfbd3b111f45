import { Slots, loadAhead } from '#common/concurrency';
import { corruptData } from '#common/errors';
import { freeNow } from '#common/memory';
import { MIB } from '#common/units';

import type { Objects } from '../objects.js';
import type { PlacedChunk } from '../packs/chunk-sequence.js';
import {
  CHUNK_HEADER_SIZE,
  checksumOfChunk,
  chunkBuffer,
  chunkLength,
  damagedChunk,
  decodeChunk,
  encodeChunk,
  resealChunk,
  verifyChunk,
} from '../packs/chunk.js';
import { decodeIndex, encodeIndex, type ChunkRef, type GroupIndex } from '../packs/page-group.js';
import { reseals, type Route } from './route.js';

const BLOCK_SIZE = 4 * MIB;
const BLOCKS_AHEAD = 2;

/** For all copies of the process together, which bounds their memory. */
const copies = new Slots(4);

let plain: Buffer | undefined;

/** Gets each block of an object as it is stored, before all of it is verified. */
type BlockSink = (block: Buffer) => Promise<void>;

/** An object's verified chunks, fetched some blocks ahead. Each lasts until the next is asked for. */
async function* chunksOf(
  { store, cipher }: Objects,
  key: string,
  sink?: BlockSink,
): AsyncGenerator<PlacedChunk> {
  const size = (await store.stat(key))?.size ?? 0;
  const starts = Array.from({ length: Math.ceil(size / BLOCK_SIZE) }, (_, i) => i * BLOCK_SIZE);
  const fetch = async (start: number): Promise<Buffer> => {
    await using reader = await store.openReader(key);
    const room = Buffer.allocUnsafeSlow(Math.min(BLOCK_SIZE, size - start));
    return room.subarray(0, await reader.read(start, room));
  };

  /** The beginning of a chunk that goes on in the next block. */
  const begun = chunkBuffer();
  let offset = 0;
  let held = 0;
  for await (const [, block] of loadAhead(starts, BLOCKS_AHEAD, fetch)) {
    for (let at = 0; at < block.length;) {
      const place = { key, offset, cipher };
      const added = block.copy(begun, held, at, at + Math.max(0, CHUNK_HEADER_SIZE - held));
      if (held + added < CHUNK_HEADER_SIZE) {
        held += added;
        break;
      }

      const length = chunkLength(begun, place);
      const part = block.subarray(at, at + length - held);
      at += part.length;
      if (part.length < length) held += part.copy(begun, held);
      if (part.length < length && held < length) break;

      const chunk = held > 0 ? begun.subarray(0, length) : part;
      verifyChunk(chunk, place);
      yield { ...place, chunk };
      offset += length;
      held = 0;
    }
    await sink?.(block);
    freeNow(block);
  }
  if (size === 0 || offset < size) {
    throw corruptData(`"${key}" is missing or cut short`, { object: key });
  }
}

/** Like `chunksOf`, and holds a pack to what a manifest says of its `groups`. Their indexes come decoded. */
async function* checkedChunks(
  objects: Objects,
  key: string,
  groups: readonly ChunkRef[],
  sink?: BlockSink,
): AsyncGenerator<[PlacedChunk, GroupIndex | undefined]> {
  const awaited = new Map(groups.map((group) => [group.offset, group]));
  const seen = new Map<number, bigint>();
  for await (const placed of chunksOf(objects, key, sink)) {
    seen.set(placed.offset, checksumOfChunk(placed.chunk));
    const group = awaited.get(placed.offset);
    awaited.delete(placed.offset);
    const assertSeen = ({ offset, checksum }: ChunkRef): void => {
      if (seen.get(offset) !== checksum) {
        throw damagedChunk({ ...placed, offset }, 'belongs elsewhere');
      }
    };

    if (group) assertSeen(group);
    const index =
      group && decodeIndex(decodeChunk(placed.chunk, (plain ??= chunkBuffer()), placed), placed);
    index?.chunks.forEach(assertSeen);
    yield [placed, index];
  }
  if (awaited.size > 0) {
    throw corruptData(`"${key}" is cut short, or is another pack`, { object: key });
  }
}

/** Throws CORRUPT_DATA unless the pack is whole. */
export async function checkPack(
  objects: Objects,
  key: string,
  groups: readonly ChunkRef[],
): Promise<void> {
  for await (const _ of checkedChunks(objects, key, groups));
}

/** Copies a row of chunks, which appears only if all are sound. Says where each has come to lie, by its old offset. */
export async function copyPack(
  route: Route,
  key: string,
  groups: readonly ChunkRef[] = [],
): Promise<Map<number, ChunkRef>> {
  await copies.take();
  try {
    route.signal.throwIfAborted();
    await using writer = await route.to.store.openWriter(key);
    const room = reseals(route) ? chunkBuffer() : undefined;
    const moved = new Map<number, ChunkRef>();
    let offset = 0;

    const append = async (bytes: Buffer): Promise<void> => {
      await writer.append(bytes);
      route.advance(bytes.length);
    };

    // What stays as it is goes on in whole blocks, since a write for each chunk is slow.
    const chunks = checkedChunks(route.from, key, groups, room ? undefined : append);
    for await (const [placed, index] of chunks) {
      route.signal.throwIfAborted();
      const place = { key, offset, cipher: route.to.cipher };
      let { chunk } = placed;
      if (room && index) {
        const refs = index.chunks.map((ref) => moved.get(ref.offset)!);
        chunk = encodeChunk(encodeIndex({ ...index, chunks: refs }), room, true, place);
      } else if (room) chunk = resealChunk(chunk, placed, room, place);

      moved.set(placed.offset, { offset, length: chunk.length, checksum: checksumOfChunk(chunk) });
      offset += chunk.length;
      if (room) await append(chunk);
    }
    await writer.commit();
    return moved;
  } finally {
    copies.release();
  }
}
