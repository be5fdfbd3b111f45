import { mapConcurrently } from '#common/concurrency';

import type { ObjectStore } from './object-store.js';

/** The size of each object under a prefix that ends in "/". With `after`, only of the keys beyond that. */
export async function sizesUnder(
  store: ObjectStore,
  prefix: string,
  after?: string,
): Promise<Map<string, number>> {
  const listed = await store.capabilities.partialListing?.listFrom(prefix, after);
  if (listed) return new Map(listed.map(({ key, size }) => [key, size]));

  const keys = (await store.list(prefix)).filter((key) => key > (after ?? ''));
  const found = await mapConcurrently(keys, 2, (key) => store.stat(key));
  return new Map(found.flatMap((info) => (info ? [[info.key, info.size]] : [])));
}
