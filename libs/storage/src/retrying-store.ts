import { setTimeout as sleep } from 'node:timers/promises';

import { hasErrno } from '#common/errors';

import type {
  ObjectInfo,
  ObjectReader,
  ObjectStore,
  ObjectWriter,
  StoreLocation,
} from './object-store.js';

export interface RetryPolicy {
  readonly attempts: number;
  /** Before the second attempt, in milliseconds. It doubles each time. */
  readonly firstPause: number;
}

/** About three seconds in all. Longer outages are for the archiver or the job to wait out. */
const DEFAULT_POLICY: RetryPolicy = { attempts: 6, firstPause: 125 };

/** What a network file system or a busy device gives now and then. */
function mayPass(error: unknown): boolean {
  return hasErrno(
    error,
    'EIO',
    'ESTALE',
    'EAGAIN',
    'EBUSY',
    'EINTR',
    'ETIMEDOUT',
    'ECONNRESET',
    'ENOTCONN',
    'EHOSTDOWN',
    'EMFILE',
    'ENFILE',
  );
}

/** With jitter, so that the clients of a store that has come back do not all arrive at once. */
export function backoff(attempt: number, firstPause: number, longest = Infinity): number {
  return Math.min(longest, firstPause * 2 ** (attempt - 1)) * (0.5 + Math.random() / 2);
}

/** Tries each call of any store again after a passing error. */
export class RetryingStore implements ObjectStore {
  readonly location: StoreLocation;

  constructor(
    private readonly inner: ObjectStore,
    private readonly policy: RetryPolicy = DEFAULT_POLICY,
  ) {
    this.location = inner.location;
  }

  get(key: string): Promise<Buffer | undefined> {
    return this.retry(() => this.inner.get(key));
  }

  /** A handle that has failed may be stale, so the object is opened again. */
  async openReader(key: string): Promise<ObjectReader> {
    let reader = await this.retry(() => this.inner.openReader(key));
    return {
      read: (offset, into) =>
        this.retry(async (attempt) => {
          if (attempt > 1) {
            await Promise.allSettled([reader[Symbol.asyncDispose]()]);
            reader = await this.inner.openReader(key);
          }
          return reader.read(offset, into);
        }),
      [Symbol.asyncDispose]: () => reader[Symbol.asyncDispose](),
    };
  }

  put(key: string, data: Uint8Array, options?: { durable?: boolean }): Promise<void> {
    return this.retry(() => this.inner.put(key, data, options));
  }

  /** An attempt that seemed to fail may have created the object. Then it is ours. */
  create(key: string, data: Uint8Array): Promise<boolean> {
    return this.retry(async (attempt) => {
      if (await this.inner.create(key, data)) return true;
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

  private async retry<T>(call: (attempt: number) => Promise<T>): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await call(attempt);
      } catch (error) {
        if (attempt === this.policy.attempts || !mayPass(error)) throw error;
        await sleep(backoff(attempt, this.policy.firstPause));
      }
    }
  }
}
