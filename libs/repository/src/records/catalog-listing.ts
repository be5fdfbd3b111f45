import type { ObjectStore } from '#storage/object-store';

import { CATALOG_PREFIX } from '../layout.js';

/** The names in the catalog, each with its tag where the store has shown one. */
export type CatalogListing = Map<string, string | null>;

/** A bucket is asked only for the names that begin with `beginning` and sort after `after`; a directory gives all. */
export async function listCatalog(
  store: ObjectStore,
  beginning = '',
  after?: string,
): Promise<CatalogListing> {
  const listed = await store.capabilities.partialListing?.listFrom(
    CATALOG_PREFIX + beginning,
    after && CATALOG_PREFIX + after,
  );
  if (listed) return new Map(listed.map(({ key, tag }) => [key.slice(CATALOG_PREFIX.length), tag]));
  return new Map((await store.children(CATALOG_PREFIX)).map((name) => [name, null]));
}

export async function listCatalogNames(store: ObjectStore, beginning: string): Promise<string[]> {
  return [...(await listCatalog(store, beginning)).keys()];
}
