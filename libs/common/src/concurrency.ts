import { setTimeout as sleep } from 'node:timers/promises';

/**
 * Maps `items` with at most `limit` calls under way. After a failure no new call begins, and the
 * failure is thrown only once the others have ended, so that clean-up never races with them.
 */
export async function mapConcurrently<T, R>(
  items: readonly T[],
  limit: number,
  work: (item: T, index: number) => Promise<R>,
): Promise<R[]> {
  const results: R[] = [];
  const failures: unknown[] = [];
  let next = 0;

  const lane = async (): Promise<void> => {
    while (next < items.length && failures.length === 0) {
      const index = next++;
      try {
        results[index] = await work(items[index]!, index);
      } catch (error) {
        failures.push(error);
      }
    }
  };

  await Promise.all(Array.from({ length: Math.min(limit, items.length) }, lane));
  if (failures.length > 0) throw failures[0];
  return results;
}

/** Cuts `items` into runs of at most `size`. */
export function inRuns<T>(items: readonly T[], size: number): T[][] {
  const runs: T[][] = [];
  for (let i = 0; i < items.length; i += size) runs.push(items.slice(i, i + size));
  return runs;
}

/** Whether `work` succeeds within the time. It is not cancelled when it does not. */
export function succeedsWithin(milliseconds: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, milliseconds, false);
    void work
      .then(
        () => true,
        () => false,
      )
      .then((succeeded) => {
        clearTimeout(timer);
        resolve(succeeded);
      });
  });
}

/** Runs `work` now, and again `interval` after each run, until it is stopped. */
export class Repeater {
  private readonly stopped = new AbortController();

  constructor(interval: number, work: () => Promise<void>, onError: (error: unknown) => void) {
    void this.loop(interval, () => work().catch(onError));
  }

  stop(): void {
    this.stopped.abort();
  }

  private async loop(interval: number, work: () => Promise<void>): Promise<void> {
    const { signal } = this.stopped;
    while (!signal.aborted) {
      await work();
      await sleep(interval, undefined, { signal }).catch(() => {});
    }
  }
}

/** Lets so many callers in at once, in the order in which they came. */
export class Slots {
  private readonly waiting: Array<() => void> = [];

  constructor(private free: number) {}

  async take(): Promise<void> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
  }

  release(): void {
    const next = this.waiting.shift();
    if (next) next();
    else this.free++;
  }
}

/** Yields `load` of each item in order, with up to `ahead` later ones under way meanwhile. */
export async function* loadAhead<T, R>(
  items: readonly T[],
  ahead: number,
  load: (item: T) => Promise<R>,
): AsyncGenerator<[T, R]> {
  const underWay: Array<Promise<R>> = [];
  for (let [index, next] = [0, 0]; index < items.length; index++) {
    for (; next < items.length && next <= index + ahead; next++) {
      underWay.push(load(items[next]!));
      // One that the reader never gets to has failed nobody.
      underWay.at(-1)!.catch(() => {});
    }
    yield [items[index]!, await underWay.shift()!];
  }
}
