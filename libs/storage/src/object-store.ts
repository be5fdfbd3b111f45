import type { Capabilities, PartialListing } from './capabilities.js';
import type { StoreLocation } from './location.js';
import type { Versioning } from './versioning.js';

export interface ObjectInfo {
  readonly key: string;
  readonly size: number;
  readonly modifiedAt: number;
}

export interface WriteOptions {
  /** With false, the object may be lost or torn by a power cut. */
  readonly durable?: boolean;
  /**
   * The bytes go at once, but the object appears only when this has resolved, and not at all if it
   * rejects. That is how writes overlap and still keep their order.
   */
  readonly after?: Promise<unknown>;
}

/** An object being written in order. Nothing of it is visible before `commit`. */
export interface ObjectWriter extends AsyncDisposable {
  /** The caller may reuse `data` once this resolves. Calls must not overlap. */
  append(data: Uint8Array): Promise<void>;
  /** Makes the object durable, then visible. Disposing without it discards the object. */
  commit(): Promise<void>;
}

export interface ObjectReader extends AsyncDisposable {
  /**
   * Fills `into` unless the object ends first. Resolves to the number of bytes read. The caller
   * expects to read on as far as `until`, which a remote store fetches in the same request.
   */
  read(offset: number, into: Uint8Array, until?: number): Promise<number>;
}

/**
 * Bytes under keys such as "a/b/c". A store knows nothing of backups.
 *
 * Every write is atomic, and durable when it resolves. "Absent" is said only when certain: a store
 * that cannot be reached throws.
 */
export interface ObjectStore {
  readonly location: StoreLocation;
  readonly capabilities: Capabilities;

  get(key: string): Promise<Buffer | undefined>;

  /** Opens an object for ranged reads. An absent one reads as empty. */
  openReader(key: string): Promise<ObjectReader>;

  /** Creates or replaces. */
  put(key: string, data: Uint8Array, options?: WriteOptions): Promise<void>;

  /**
   * Creates the object unless it exists. Of racing calls for one key, exactly one gets true; among
   * processes, only if the store `createsAtomically`.
   */
  create(key: string, data: Uint8Array, options?: WriteOptions): Promise<boolean>;

  openWriter(key: string): Promise<ObjectWriter>;

  /** The keys of all objects under a prefix that ends in "/", sorted. */
  list(prefix: string): Promise<string[]>;

  /** The names directly under a prefix that ends in "/" or is empty, sorted. */
  children(prefix: string): Promise<string[]>;

  stat(key: string): Promise<ObjectInfo | undefined>;

  /** Removes objects. Absent ones are no error. */
  delete(keys: readonly string[]): Promise<void>;

  /** Removes everything under a prefix that ends in "/", unfinished writes included. */
  deletePrefix(prefix: string): Promise<void>;

  /** Removes what interrupted writes left under a prefix before the given time. */
  discardUnfinished(prefix: string, before: number): Promise<void>;
}

/** A store that is listed a page at a time, and so can be asked for only a part of a listing. */
export interface PagedStore extends ObjectStore, Pick<PartialListing, 'pages'> {
  readonly versioning?: Versioning;
}
