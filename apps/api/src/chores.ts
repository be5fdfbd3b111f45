import type { OnModuleDestroy } from '@nestjs/common';

import { Repeater } from '#common/concurrency';
import { messageOf } from '#common/errors';
import type { Log } from '#common/log';

/** The API's recurring work. Every instance does all of it, so each chore is safe to run twice at once. */
export class Chores implements OnModuleDestroy {
  readonly startedAt = Date.now();
  private readonly repeaters: Repeater[] = [];
  private stopped = false;

  constructor(private readonly log: Log) {}

  every(interval: number, what: string, work: () => Promise<void>): void {
    this.repeaters.push(new Repeater(interval, work, this.warning(what)));
  }

  /** For work that nobody waits for. `what` ends the sentence "cannot ...". */
  warning(what: string): (error: unknown) => void {
    return (error) => {
      if (!this.stopped) this.log('warning', `cannot ${what}: ${messageOf(error)}`);
    };
  }

  onModuleDestroy(): void {
    this.stopped = true;
    for (const repeater of this.repeaters) repeater.stop();
  }
}
