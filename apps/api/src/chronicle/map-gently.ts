import { setImmediate } from 'node:timers/promises';

/** Lets other requests in after each item, since a year of a large fleet is seconds of work. */
export async function mapGently<T, R>(items: readonly T[], work: (item: T) => R): Promise<R[]> {
  const results: R[] = [];
  for (const item of items) {
    results.push(work(item));
    await setImmediate();
  }
  return results;
}
