import { mapConcurrently } from '#common/concurrency';

import type { PartialListing } from './capabilities.js';
import type { ObjectInfo, ObjectStore } from './object-store.js';

/** Every object under a prefix that ends in "/", with its size and time. */
export async function objectsUnder(store: ObjectStore, prefix: string): Promise<ObjectInfo[]> {
  const listed = await store.capabilities.partialListing?.listFrom(prefix);
  if (listed) return listed;
  const found = await mapConcurrently(await store.list(prefix), 2, (key) => store.stat(key));
  return found.filter((info) => info !== undefined);
}

/**
 * The objects of some of the folders directly under `prefix`, in the order of the folders' names. A
 * bucket is asked no more often than if all were listed, and passes over the folders in between.
 */
export async function* contentsOf(
  store: ObjectStore,
  prefix: string,
  folders: readonly string[],
): AsyncGenerator<[folder: string, objects: ObjectInfo[]]> {
  const listing = store.capabilities.partialListing;
  const cursor = listing && new Cursor(listing, prefix);
  for (const folder of folders.map((name) => `${name}/`).sort()) {
    const path = prefix + folder;
    yield [folder.slice(0, -1), await (cursor ? cursor.take(path) : objectsUnder(store, path))];
  }
}

/** Moves forward through a listing. A page often holds several of the folders that are wanted. */
class Cursor {
  private pages: ReturnType<PartialListing['pages']> | undefined;
  private ahead: ObjectInfo[] = [];
  private hasEnded = false;

  constructor(
    private readonly listing: PartialListing,
    private readonly prefix: string,
  ) {}

  async take(path: string): Promise<ObjectInfo[]> {
    this.ahead = this.ahead.filter(({ key }) => key > path);
    if (this.ahead.length === 0 && !this.hasEnded) {
      this.pages = this.listing.pages(this.prefix, path);
    }
    while (!this.hasEnded && (this.ahead.at(-1)?.key ?? path).startsWith(path)) {
      const page = await this.pages!.next();
      if (page.done) this.hasEnded = true;
      else this.ahead.push(...page.value);
    }
    return this.ahead.filter(({ key }) => key.startsWith(path));
  }
}
