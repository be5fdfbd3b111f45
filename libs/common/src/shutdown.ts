import { succeedsWithin } from './concurrency.js';
import { PgmusterError } from './errors.js';
import { SECOND } from './units.js';

/** Aborts on SIGINT or SIGTERM, so that the work under way can clean up before it ends. */
export function shutdownSignal(): AbortSignal {
  const controller = new AbortController();

  for (const name of ['SIGINT', 'SIGTERM'] as const) {
    process.on(name, () => {
      controller.abort(
        new PgmusterError('INTERRUPTED', `interrupted by ${name}`, {
          facts: { signal: name },
          hint: 'Run the command again; it needs no clean-up first.',
        }),
      );
    });
  }
  return controller.signal;
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) resolve();
    else signal.addEventListener('abort', () => resolve(), { once: true });
  });
}

/** Closing a service waits for its queue, which may be the very thing that is gone. */
export async function closeInTime(closing: PromiseLike<void>): Promise<void> {
  await succeedsWithin(15 * SECOND, Promise.resolve(closing));
  // Whatever is still reconnecting then must not keep the process alive.
  setTimeout(() => process.exit(), 15 * SECOND).unref();
}
