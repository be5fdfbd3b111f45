import { setTimeout as sleep } from 'node:timers/promises';

import { hasCode, hasErrno } from '#common/errors';

export interface RetryPolicy {
  readonly attempts: number;
  /** Before the second attempt, in milliseconds. It doubles each time. */
  readonly firstPause: number;
}

/** About three seconds in all. Longer outages are for the archiver or the job to wait out. */
export const DEFAULT_POLICY: RetryPolicy = { attempts: 6, firstPause: 125 };

/** What a bucket, a network file system or a busy device gives now and then. */
function mayPass(error: unknown): boolean {
  return (
    hasCode(error, 'STORAGE_UNAVAILABLE') ||
    hasErrno(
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
    )
  );
}

/** With jitter, so that the clients of a store that has come back do not all arrive at once. */
export function backoff(attempt: number, firstPause: number, longest = Infinity): number {
  return Math.min(longest, firstPause * 2 ** (attempt - 1)) * (0.5 + Math.random() / 2);
}

/** Errors that have had all their attempts. An enclosing `retrying` does not start over. */
const exhausted = new WeakSet<object>();

/** Calls again after each error that may pass. */
export async function retrying<T>(
  policy: RetryPolicy,
  call: (attempt: number) => Promise<T>,
): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await call(attempt);
    } catch (error) {
      if (!mayPass(error) || exhausted.has(error as Error)) throw error;
      if (attempt === policy.attempts) {
        exhausted.add(error as Error);
        throw error;
      }
      await sleep(backoff(attempt, policy.firstPause));
    }
  }
}
