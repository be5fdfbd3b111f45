import { KIB } from '#common/units';

import type { ObjectReader, ObjectStore, ObjectWriter } from './object-store.js';
import type { Flow, RateLimit } from './rate-limit.js';

/** Leases and records are smaller, and must not wait behind a pack. */
const FREE_BYTES = 16 * KIB;

/** The same store, whose reads and writes keep to a rate. */
export function throttled(inner: ObjectStore, limit: RateLimit): ObjectStore {
  const spendOnWhole = async (flow: Flow, data: Uint8Array | undefined): Promise<void> => {
    if (data && data.length > FREE_BYTES) await limit.spend(flow, data.length);
  };

  return {
    location: inner.location,
    capabilities: inner.capabilities,

    async get(key) {
      const data = await inner.get(key);
      await spendOnWhole('download', data);
      return data;
    },
    async put(key, data, options) {
      await spendOnWhole('upload', data);
      await inner.put(key, data, options);
    },
    async create(key, data, options) {
      await spendOnWhole('upload', data);
      return inner.create(key, data, options);
    },

    async openReader(key): Promise<ObjectReader> {
      const reader = await inner.openReader(key);
      return {
        async read(offset, into, until) {
          // Beforehand, since many reads may be under way at once.
          await limit.spend('download', into.length);
          return reader.read(offset, into, until);
        },
        [Symbol.asyncDispose]: () => reader[Symbol.asyncDispose](),
      };
    },
    async openWriter(key): Promise<ObjectWriter> {
      const writer = await inner.openWriter(key);
      return {
        async append(data) {
          await limit.spend('upload', data.length);
          await writer.append(data);
        },
        commit: () => writer.commit(),
        [Symbol.asyncDispose]: () => writer[Symbol.asyncDispose](),
      };
    },

    list: (prefix) => inner.list(prefix),
    children: (prefix) => inner.children(prefix),
    stat: (key) => inner.stat(key),
    delete: (keys) => inner.delete(keys),
    deletePrefix: (prefix) => inner.deletePrefix(prefix),
    discardUnfinished: (prefix, before) => inner.discardUnfinished(prefix, before),
  };
}
