import { setImmediate as nextTurn } from 'node:timers/promises';
import { isMainThread } from 'node:worker_threads';

/** In milliseconds: how long the main thread may go without a turn for its timers and signals. */
const LONGEST_STRETCH = 50;

/** Fewer reads than this in one stretch mean a network file system, where reads must overlap. */
const FEWEST_READS = 50;

let allowed = !isMainThread;
let stretch = { spent: 0, reads: 0 };

/** For a command. Handing a small read to another thread costs several times what the read does. */
export function allowBlockingReads(): void {
  allowed = true;
}

/** Does a read in one of its two ways. */
export async function eitherWay<T>(blocking: () => T, waiting: () => Promise<T>): Promise<T> {
  if (!allowed) return waiting();
  if (!isMainThread) return blocking();

  const start = performance.now();
  const result = blocking();
  stretch.spent += performance.now() - start;
  stretch.reads++;
  if (stretch.spent > LONGEST_STRETCH) {
    allowed = stretch.reads >= FEWEST_READS;
    stretch = { spent: 0, reads: 0 };
    await nextTurn();
  }
  return result;
}
