import { freeNow } from '#common/memory';
import { MIB } from '#common/units';

import type { StoreLocation } from '../location.js';
import type { Capabilities, Listed, PartialListing, ReadCache } from '../capabilities.js';
import type {
  ObjectInfo,
  ObjectReader,
  ObjectStore,
  ObjectWriter,
  PagedStore,
  WriteOptions,
} from '../object-store.js';
import type { Outage } from '../outage.js';
import { ReadAhead, type Extent } from './read-ahead.js';
import type { Stash } from './stash.js';

/** One connection is slower than the link, so a longer range is fetched in pieces side by side. */
const PIECE = 4 * MIB;

/** A store that is far away, with what hides the distance. It lives on the main thread, for all threads. */
export class RemoteStore implements ObjectStore, PartialListing, ReadCache {
  readonly location: StoreLocation;
  readonly capabilities: Capabilities;

  private readonly plans = new Set<ReadAhead>();
  private kept: { stash: Stash; keeps: (key: string) => boolean } | undefined;

  /** `inner` is `driver` with retries and the rate limit around it. */
  constructor(
    private readonly inner: ObjectStore,
    private readonly driver: PagedStore,
    outage: Outage,
  ) {
    this.location = inner.location;
    this.capabilities = {
      ...inner.capabilities,
      partialListing: this,
      readCache: this,
      outage,
      versioning: driver.versioning,
    };
  }

  readAhead(needs: ReadonlyArray<readonly Extent[]>): ReadAhead {
    const lacking = needs.map((extents) =>
      extents.filter((extent) => !this.kept?.stash.has(extent)),
    );
    const plan = new ReadAhead(
      lacking,
      (extent) => this.fetch(extent),
      () => this.plans.delete(plan),
    );
    this.plans.add(plan);
    return plan;
  }

  useStash(stash: Stash | undefined, keeps: (key: string) => boolean): void {
    this.kept = stash && { stash, keeps };
  }

  get hasStash(): boolean {
    return this.kept !== undefined;
  }

  async stashed(key: string): Promise<Buffer | undefined> {
    return this.kept?.stash.read({ key, start: 0, end: Infinity });
  }

  async get(key: string): Promise<Buffer | undefined> {
    const stashed = await this.stashed(key);
    if (stashed) return stashed;
    const bytes = await this.inner.get(key);
    if (bytes && this.kept?.keeps(key)) await this.kept.stash.add(key, 0, bytes, true);
    return bytes;
  }

  async openReader(key: string): Promise<ObjectReader> {
    const reader = await this.inner.openReader(key);
    return {
      read: async (start, into, until) => {
        const extent = { key, start, end: start + into.length };
        for (const plan of this.plans) {
          const ahead = plan.find(extent);
          if (ahead) return (await ahead).copy(into);
        }
        const stashed = await this.kept?.stash.read(extent);
        if (!stashed) return reader.read(start, into, until);
        const length = stashed.copy(into);
        freeNow(stashed);
        return length;
      },
      [Symbol.asyncDispose]: () => reader[Symbol.asyncDispose](),
    };
  }

  put(key: string, data: Uint8Array, options?: WriteOptions): Promise<void> {
    this.kept?.stash.forget(key);
    return this.inner.put(key, data, options);
  }

  create(key: string, data: Uint8Array, options?: WriteOptions): Promise<boolean> {
    return this.inner.create(key, data, options);
  }

  openWriter(key: string): Promise<ObjectWriter> {
    return this.inner.openWriter(key);
  }

  pages(prefix: string, after?: string): AsyncGenerator<Listed[]> {
    return this.driver.pages(prefix, after);
  }

  async listFrom(prefix: string, after?: string): Promise<Listed[]> {
    return (await Array.fromAsync(this.pages(prefix, after))).flat();
  }

  list(prefix: string): Promise<string[]> {
    return this.inner.list(prefix);
  }

  children(prefix: string): Promise<string[]> {
    return this.inner.children(prefix);
  }

  stat(key: string): Promise<ObjectInfo | undefined> {
    return this.inner.stat(key);
  }

  delete(keys: readonly string[]): Promise<void> {
    for (const key of keys) this.kept?.stash.forget(key);
    return this.inner.delete(keys);
  }

  deletePrefix(prefix: string): Promise<void> {
    return this.inner.deletePrefix(prefix);
  }

  discardUnfinished(prefix: string, before: number): Promise<void> {
    return this.inner.discardUnfinished(prefix, before);
  }

  private async fetch({ key, start, end }: Extent): Promise<Buffer> {
    const room = Buffer.allocUnsafeSlow(end - start);
    const count = Math.ceil(room.length / PIECE);
    const size = Math.ceil(room.length / count);
    const lengths = await Promise.all(
      Array.from({ length: count }, async (_, i) => {
        await using reader = await this.inner.openReader(key);
        return await reader.read(start + i * size, room.subarray(i * size, (i + 1) * size));
      }),
    );

    const short = lengths.findIndex((length) => length < size);
    const bytes = short < 0 ? room : room.subarray(0, short * size + lengths[short]!);
    if (this.kept?.keeps(key)) await this.kept.stash.add(key, start, bytes, false);
    return bytes;
  }
}
