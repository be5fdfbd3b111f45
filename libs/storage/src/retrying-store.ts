import type { Capabilities } from './capabilities.js';
import type { StoreLocation } from './location.js';
import type {
  ObjectInfo,
  ObjectReader,
  ObjectStore,
  ObjectWriter,
  WriteOptions,
} from './object-store.js';
import { DEFAULT_POLICY, retrying, type RetryPolicy } from './retry.js';

/** Tries each call of any store again after a passing error. */
export class RetryingStore implements ObjectStore {
  readonly location: StoreLocation;
  readonly capabilities: Capabilities;

  constructor(
    private readonly inner: ObjectStore,
    private readonly policy: RetryPolicy = DEFAULT_POLICY,
  ) {
    this.location = inner.location;
    this.capabilities = inner.capabilities;
  }

  get(key: string): Promise<Buffer | undefined> {
    return this.retry(() => this.inner.get(key));
  }

  /** A handle that has failed may be stale, so the object is opened again. */
  async openReader(key: string): Promise<ObjectReader> {
    let reader = await this.retry(() => this.inner.openReader(key));
    return {
      read: (offset, into, until) =>
        this.retry(async (attempt) => {
          if (attempt > 1) {
            await Promise.allSettled([reader[Symbol.asyncDispose]()]);
            reader = await this.inner.openReader(key);
          }
          return reader.read(offset, into, until);
        }),
      [Symbol.asyncDispose]: () => reader[Symbol.asyncDispose](),
    };
  }

  put(key: string, data: Uint8Array, options?: WriteOptions): Promise<void> {
    return this.retry(() => this.inner.put(key, data, options));
  }

  /** An attempt that seemed to fail may have created the object. Then it is ours. */
  create(key: string, data: Uint8Array, options?: WriteOptions): Promise<boolean> {
    return this.retry(async (attempt) => {
      if (await this.inner.create(key, data, options)) return true;
      return attempt > 1 && ((await this.inner.get(key))?.equals(data) ?? false);
    });
  }

  /** Only the opening is tried again: after a failed write or sync, what is on disk is unknown. */
  openWriter(key: string): Promise<ObjectWriter> {
    return this.retry(() => this.inner.openWriter(key));
  }

  list(prefix: string): Promise<string[]> {
    return this.retry(() => this.inner.list(prefix));
  }

  children(prefix: string): Promise<string[]> {
    return this.retry(() => this.inner.children(prefix));
  }

  stat(key: string): Promise<ObjectInfo | undefined> {
    return this.retry(() => this.inner.stat(key));
  }

  delete(keys: readonly string[]): Promise<void> {
    return this.retry(() => this.inner.delete(keys));
  }

  deletePrefix(prefix: string): Promise<void> {
    return this.retry(() => this.inner.deletePrefix(prefix));
  }

  discardUnfinished(prefix: string, before: number): Promise<void> {
    return this.retry(() => this.inner.discardUnfinished(prefix, before));
  }

  private retry<T>(call: (attempt: number) => Promise<T>): Promise<T> {
    return retrying(this.policy, call);
  }
}
