import { setTimeout as sleep } from 'node:timers/promises';

import { hasCode } from '#common/errors';
import { MINUTE, SECOND } from '#common/units';

/** Longer than the lease of a holder that has died on another host. */
const PATIENCE = 2 * MINUTE;

/** Tries work again while a lease that is held only for moments is in its way. */
export async function waitingForTurn<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T> {
  for (const since = Date.now(); ; await sleep(Math.random() * SECOND)) {
    signal?.throwIfAborted();
    try {
      return await work();
    } catch (error) {
      if (!hasCode(error, 'LOCKED') || Date.now() - since > PATIENCE) throw error;
    }
  }
}
