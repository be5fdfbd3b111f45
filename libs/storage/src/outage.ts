import { messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { SECOND, formatDuration } from '#common/units';

/** How long an operation waits for a store that has gone away, and whom it tells. */
export interface Patience {
  readonly limit: number;
  readonly log: Log;
  readonly signal: AbortSignal;
}

/** A hiccup that is over sooner is not worth a line. */
const QUIET_TIME = 2 * SECOND;
const REMINDER_INTERVAL = 30 * SECOND;

/** What the calls of one operation know together of their store's troubles. */
export class Outage {
  /** When a call last failed in a way that may pass. */
  troubledAt = 0;

  private waiting = 0;
  private toldAt = 0;
  private hasGivenUp = false;

  constructor(private readonly patience?: Patience) {}

  /** An operation that is ending must not wait as long again for each step of its clean-up. */
  get isPatient(): boolean {
    return Boolean(this.patience?.limit) && !this.patience!.signal.aborted && !this.hasGivenUp;
  }

  stopWaiting(): void {
    this.hasGivenUp = true;
  }

  /** For a call that has failed once. It is told of each failure, and disposed of at the call's end. */
  join(since: number): { mayGoOn(error: unknown): boolean; succeeded(): void } & Disposable {
    this.waiting++;
    return {
      mayGoOn: (error) => this.mayGoOn(since, error),
      succeeded: () => {
        if (this.waiting > 1 || this.toldAt === 0) return;
        this.toldAt = 0;
        this.patience!.log('notice', 'the repository answers again');
      },
      [Symbol.dispose]: () => {
        this.waiting--;
      },
    };
  }

  private mayGoOn(since: number, error: unknown): boolean {
    const now = (this.troubledAt = Date.now());
    if (!this.isPatient) return false;
    const { limit, log } = this.patience!;
    const left = since + limit - now;
    if (left <= 0) return !(this.hasGivenUp = true);

    if (now - since >= QUIET_TIME && now - this.toldAt >= REMINDER_INTERVAL) {
      this.toldAt = now;
      log(
        'warning',
        `waiting for the repository, for up to ${formatDuration(left)} more: ${messageOf(error)}`,
      );
    }
    return true;
  }

  /** An interruption, rather than the store's error, is why a call ends that would have waited. */
  throwIfInterrupted(): void {
    this.patience?.signal.throwIfAborted();
  }
}
