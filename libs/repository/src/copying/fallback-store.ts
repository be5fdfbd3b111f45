import { basename } from 'node:path';

import { hasCode } from '#common/errors';
import { formatLocation } from '#storage/location';
import type { ObjectReader, ObjectStore } from '#storage/object-store';

import type { ClusterIdentity } from '../description.js';
import { BACKUPS_PREFIX, HISTORY_PREFIX, WAL_PREFIX } from '../layout.js';
import { splitChunks } from '../packs/chunk-sequence.js';
import { verifyChunk } from '../packs/chunk.js';
import { checkWalObject } from './copy-wal.js';

/** What a reader has done about a mirror. */
export type FallbackEvent = { readonly mirror: string } & (
  { readonly taken: string } | { readonly failure: string }
);

/**
 * The same store, which takes a pack's chunk, a manifest or archived WAL from a mirror when its own
 * is damaged or missing. The mirrors have the same key, and the reader verifies what it gets as ever.
 */
export function withFallbacks(
  own: ObjectStore,
  fallbacks: readonly ObjectStore[],
  cluster: ClusterIdentity,
  tell: (event: FallbackEvent) => void,
): ObjectStore {
  const away = new Set<ObjectStore>();

  /** A mirror that fails must not stop what may not need it. */
  const ask = async <T>(mirror: ObjectStore, call: () => Promise<T>): Promise<T | undefined> => {
    try {
      return away.has(mirror) ? undefined : await call();
    } catch (error) {
      away.add(mirror);
      tell({ mirror: formatLocation(mirror.location), failure: (error as Error).message });
      return undefined;
    }
  };

  /** What `read` gives from the first store where it is sound, and else what it gives here. */
  const firstSound = async (
    key: string,
    here: Promise<Buffer | undefined>,
    read: (mirror: ObjectStore) => Promise<Buffer | undefined>,
    check: (bytes: Buffer) => unknown,
  ): Promise<Buffer | undefined> => {
    // A disk says of some rot that it cannot be read.
    const ours = await here.catch((error: unknown) =>
      hasCode(error, 'STORAGE_UNAVAILABLE', 'INTERRUPTED') ? Promise.reject(error) : undefined,
    );
    if (isSound(ours, check)) return ours;
    for (const mirror of fallbacks) {
      const theirs = await ask(mirror, () => read(mirror));
      if (!isSound(theirs, check)) continue;
      tell({ mirror: formatLocation(mirror.location), taken: key });
      return theirs;
    }
    return here;
  };

  const get = (key: string): Promise<Buffer | undefined> => {
    if (!isWal(key) && !isManifest(key)) return own.get(key);
    return firstSound(
      key,
      own.get(key),
      (mirror) => mirror.get(key),
      (bytes) =>
        isWal(key)
          ? checkWalObject({ cipher: undefined, isSealed: true, cluster }, basename(key), bytes)
          : [...splitChunks(bytes, { key, cipher: undefined })],
    );
  };

  /** A pack is read a chunk at a time. */
  const openPack = async (key: string): Promise<ObjectReader> => {
    const reader = await own.openReader(key);
    return {
      async read(offset, into, until) {
        const room = Buffer.from(into.buffer, into.byteOffset, into.length);
        const here = reader.read(offset, room, until).then((length) => room.subarray(0, length));
        const fromFallback = async (mirror: ObjectStore): Promise<Buffer> => {
          await using other = await mirror.openReader(key);
          return room.subarray(0, await other.read(offset, room));
        };
        const check = (chunk: Buffer): void =>
          verifyChunk(chunk, { key, offset, cipher: undefined });
        return (await firstSound(key, here, fromFallback, check))!.length;
      },
      [Symbol.asyncDispose]: () => reader[Symbol.asyncDispose](),
    };
  };

  const joined = async (
    prefix: string,
    list: (store: ObjectStore) => Promise<string[]>,
  ): Promise<string[]> => {
    if (!isWal(prefix)) return list(own);
    const lists = await Promise.all([
      list(own),
      ...fallbacks.map((mirror) => ask(mirror, () => list(mirror))),
    ]);
    return [...new Set(lists.flatMap((names) => names ?? []))].sort();
  };

  return {
    location: own.location,
    capabilities: own.capabilities,
    get,
    async openReader(key) {
      if (key.endsWith('.pack')) return openPack(key);
      if (!isManifest(key) && !(isWal(key) && !(await own.stat(key)))) return own.openReader(key);
      const bytes = (await get(key)) ?? Buffer.alloc(0);
      return {
        read: async (offset, into) => bytes.subarray(offset).copy(into),
        [Symbol.asyncDispose]: async () => {},
      };
    },
    list: (prefix) => joined(prefix, (store) => store.list(prefix)),
    children: (prefix) => joined(prefix, (store) => store.children(prefix)),

    put: (key, data, options) => own.put(key, data, options),
    create: (key, data, options) => own.create(key, data, options),
    openWriter: (key) => own.openWriter(key),
    stat: (key) => own.stat(key),
    delete: (keys) => own.delete(keys),
    deletePrefix: (prefix) => own.deletePrefix(prefix),
    discardUnfinished: (prefix, before) => own.discardUnfinished(prefix, before),
  };
}

export function isWal(key: string): boolean {
  return key.startsWith(WAL_PREFIX) || key.startsWith(HISTORY_PREFIX);
}

function isManifest(key: string): boolean {
  return key.startsWith(BACKUPS_PREFIX) && /\/(manifest|logs)$/.test(key);
}

function isSound(bytes: Buffer | undefined, check: (bytes: Buffer) => unknown): boolean {
  try {
    if (!bytes?.length) return false;
    check(bytes);
    return true;
  } catch (error) {
    if (hasCode(error, 'CORRUPT_DATA')) return false;
    throw error;
  }
}
