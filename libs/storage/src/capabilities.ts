import type { Outage } from './outage.js';
import type { Extent, ReadAhead } from './remote/read-ahead.js';
import type { Stash } from './remote/stash.js';
import type { Versioning } from './versioning.js';

/** An object in a bucket's listing. Its tag changes when it is written again. */
export interface Listed {
  readonly key: string;
  readonly tag: string;
  readonly size: number;
  /** In milliseconds since 1970; 0 for a folder. */
  readonly modifiedAt: number;
}

/** What a kind of store is like. The table in `drivers.ts` says it for each. */
export interface Traits {
  /** Each request takes long and may be billed, so it pays to make fewer, and many at once. */
  readonly hasCostlyRequests: boolean;
  /** Sending bytes again costs more than keeping them, so a failed backup's packs stay for the next. */
  readonly resumesBackups: boolean;
  /** When it goes away it may look empty instead of failing, as a bare mount point does. */
  readonly mayLookEmpty: boolean;
  /**
   * The store itself picks the one winner of racing `create` calls. Without that, `create` looks and
   * then writes, which settles a race only within one process, and the store can only be a mirror.
   */
  readonly createsAtomically: boolean;
}

/**
 * What a store offers beyond the calls that all have. Callers ask for one of these, never for a
 * driver. A worker thread's store has the traits and the directory, but none of the services.
 */
export interface Capabilities extends Traits {
  /** The objects are files under this path. They have an owner, can be appended to, and fill a disk. */
  readonly directory?: string;
  readonly partialListing?: PartialListing;
  readonly readCache?: ReadCache;
  /** Its calls may wait out an outage, during which leases lapse through no fault of their holders. */
  readonly outage?: Outage;
  readonly versioning?: Versioning;
}

/** Lists keys in order, with their tags, from the first beyond `after`. `prefix` may end inside a name. */
export interface PartialListing {
  pages(prefix: string, after?: string): AsyncGenerator<Listed[]>;
  listFrom(prefix: string, after?: string): Promise<Listed[]>;
}

/** Fetches ahead and keeps what was fetched. It lives on the main thread, and serves all threads. */
export interface ReadCache {
  /** Begins to fetch what each of a row of steps will read. */
  readAhead(needs: ReadonlyArray<readonly Extent[]>): ReadAhead;
  /** From now on, what is fetched of the objects that `keeps` accepts is kept, and read from there. */
  useStash(stash: Stash | undefined, keeps: (key: string) => boolean): void;
  readonly hasStash: boolean;
  /** An object that has been fetched whole already. */
  stashed(key: string): Promise<Buffer | undefined>;
}
