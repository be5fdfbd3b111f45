import { SECOND } from '#common/units';

/** Below this, a delay is as likely to be this host's own. */
const SHORTEST_WAIT = SECOND;
const FIRST_WAIT = 3 * SECOND;
const TIMES_USUAL = 4;

/** A store that is slow all over must not get twice the requests. */
const MAX_SECOND_TRIES = 2;

/** Learns how long requests take, and tries one that takes much longer again beside itself. */
export class Pace {
  /** A moving average for each kind of request. */
  private readonly usual = new Map<string, number>();
  private secondTries = 0;

  /** `request` must be safe to run twice at once. The loser's signal aborts. */
  race<T>(kind: string, request: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const usual = this.usual.get(kind);
    const wait = usual === undefined ? FIRST_WAIT : Math.max(SHORTEST_WAIT, TIMES_USUAL * usual);
    const { promise, resolve, reject } = Promise.withResolvers<T>();
    const running = new Set<AbortController>();

    const start = async (): Promise<void> => {
      const own = new AbortController();
      const startedAt = performance.now();
      running.add(own);
      try {
        const result = await request(own.signal);
        const took = performance.now() - startedAt;
        this.usual.set(kind, 0.8 * (this.usual.get(kind) ?? took) + 0.2 * took);
        running.delete(own);
        for (const loser of running) loser.abort();
        resolve(result);
      } catch (error) {
        running.delete(own);
        if (running.size === 0) reject(error);
      }
    };

    const timer = setInterval(() => {
      if (this.secondTries >= MAX_SECOND_TRIES) return;
      clearInterval(timer);
      this.secondTries++;
      void start().then(() => this.secondTries--);
    }, wait);
    void start();
    return promise.finally(() => clearInterval(timer));
  }
}

/** Requests of about the same size are of one kind. */
export function sizeClass(bytes: number): number {
  return Math.round(Math.log2(Math.max(bytes, 2 ** 16)) / 2);
}
