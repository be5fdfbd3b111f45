import { setTimeout as sleep } from 'node:timers/promises';

import { hasCode, hasErrno } from '#common/errors';
import { SECOND } from '#common/units';

import type { Outage } from './outage.js';

export interface RetryPolicy {
  readonly attempts: number;
  /** Before the second attempt, in milliseconds. It doubles each time. */
  readonly firstPause: number;
  /** Of a remote store. While it is patient, a call goes on beyond its attempts. */
  readonly outage?: Outage;
}

/** Shorter than a rival waits before it takes a lease that has lapsed. */
const LONGEST_PAUSE = 4 * SECOND;

/** Without patience, a remote store that has been silent for this long is not asked again. */
const SILENCE = 10 * SECOND;

/** About three seconds in all. */
export const DEFAULT_POLICY: RetryPolicy = { attempts: 6, firstPause: 125 };

/** What a bucket, a network file system or a busy device gives now and then. */
function isTransient(error: unknown): boolean {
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
  const { attempts, firstPause, outage } = policy;
  const since = Date.now();
  const beganPatient = outage?.isPatient;
  let wait: ReturnType<Outage['join']> | undefined;
  try {
    for (let attempt = 1; ; attempt++) {
      try {
        const result = await call(attempt);
        wait?.succeeded();
        return result;
      } catch (error) {
        if (!isTransient(error) || exhausted.has(error as Error)) throw error;
        wait ??= outage?.join(since);
        const isSpent = attempt >= attempts || (outage && Date.now() - since > SILENCE);
        if (!wait?.mayGoOn(error) && (beganPatient || isSpent)) {
          exhausted.add(error as Error);
          if (beganPatient) outage?.throwIfInterrupted();
          throw error;
        }
        await sleep(backoff(attempt, firstPause, LONGEST_PAUSE));
      }
    }
  } finally {
    wait?.[Symbol.dispose]();
  }
}

/** Keeps `retrying` from taking an error that is not the call's own for a reason to call again. */
export function asFinal(error: unknown): unknown {
  if (error instanceof Error) exhausted.add(error);
  return error;
}
