import { corruptData } from '#common/errors';
import { freeNow } from '#common/memory';
import { MIB, sum } from '#common/units';
import { walFileKind } from '#postgres/wal/wal-name';

import { splitChunks, type PlacedChunk } from '../packs/chunk-sequence.js';
import { chunkBuffer, payloadOf, plainLengthOf, resealChunk } from '../packs/chunk.js';
import type { Repository } from '../repository.js';
import { LOG_HEADER_SIZE, durableLengthOf, headerOf } from '../wal/piece-log.js';
import { decodeWalHeader } from '../wal/wal-object.js';
import { keyOf } from '../wal/wal-store.js';
import { reseals, type Route } from './route.js';

let scratch: Buffer | undefined;

/** Throws CORRUPT_DATA unless it is whole, as far as that shows without unpacking it. */
export function checkWalObject(
  { cipher, isSealed, cluster }: Pick<Repository, 'cipher' | 'isSealed' | 'cluster'>,
  name: string,
  object: Buffer,
): PlacedChunk[] {
  const key = keyOf('archived', name);
  const chunks = [...splitChunks(object, { key, cipher })];
  const [header, ...rest] = chunks;
  const size = sum(rest, ({ chunk }) => plainLengthOf(chunk));
  const isSegment = ['segment', 'partial'].includes(walFileKind(name)!);
  const isWhole = isSealed
    ? size > 0 && (!isSegment || size === cluster.walSegmentSize)
    : size === decodeWalHeader(header, name, key).size;
  if (!isWhole) throw corruptData(`"${key}" is incomplete or damaged`, { object: key });
  return chunks;
}

/** Copies an archived file, once `after` has resolved. False when the source does not have it. */
export async function copyWalFile(
  route: Route,
  name: string,
  { after, replace }: { after?: Promise<unknown>; replace?: boolean } = {},
): Promise<boolean> {
  const { from, to } = route;
  const key = keyOf('archived', name);
  const object = await from.store.get(key);
  if (!object) return false;

  const copy = carried(route, object, checkWalObject(from, name, object));
  await (replace ? to.store.put(key, copy) : to.store.create(key, copy, { after }));
  route.advance(copy.length);
  if (object.length >= MIB) freeNow(object);
  return true;
}

/** Copies saved WAL or streamed pieces, unless the destination has as much under that name. */
export async function copyUnfinished(route: Route, key: string): Promise<boolean> {
  const { from, to } = route;
  const [stored, there] = await Promise.all([from.store.get(key), to.store.stat(key)]);
  if (!stored) return false;

  // A log is being written beyond its durable length.
  const start = key.endsWith('.log') ? LOG_HEADER_SIZE : 0;
  const length = start > 0 ? durableLengthOf(stored) : stored.length;
  if (length === 0 || length > stored.length) {
    throw corruptData(`"${key}" is cut short`, { object: key });
  }

  const object = stored.subarray(0, length);
  const copy = carried(
    route,
    object,
    [...splitChunks(object, { key, cipher: from.cipher }, start)],
    start,
  );
  if (start > 0) copy.set(headerOf(copy.length));
  if (copy.length <= (there?.size ?? 0)) return true;
  await to.store.put(key, copy);
  route.advance(copy.length);
  return true;
}

/** The object as the destination stores it. Its chunks begin at `start`. */
function carried(route: Route, object: Buffer, chunks: readonly PlacedChunk[], start = 0): Buffer {
  if (!reseals(route)) {
    if (route.from.cipher) for (const placed of chunks) payloadOf(placed.chunk, placed);
    return object;
  }

  const parts = [Buffer.alloc(start)];
  let offset = start;
  for (const placed of chunks) {
    const place = { key: placed.key, offset, cipher: route.to.cipher };
    parts.push(Buffer.from(resealChunk(placed.chunk, placed, (scratch ??= chunkBuffer()), place)));
    offset += parts.at(-1)!.length;
  }
  return Buffer.concat(parts);
}
