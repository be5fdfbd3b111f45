import { setTimeout as sleep } from 'node:timers/promises';

import { MINUTE } from '#common/units';

type Falsy = false | undefined | null;

/** Polls until `probe` returns something. The limit only keeps a failure from hanging. */
export async function waitFor<T>(
  what: string,
  probe: () => T | Falsy | Promise<T | Falsy>,
  limit = 2 * MINUTE,
): Promise<T> {
  const deadline = Date.now() + limit;
  for (let pause = 5; ; pause = Math.min(pause * 1.5, 100)) {
    const value = await probe();
    if (value) return value;
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await sleep(pause);
  }
}
