import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError } from '#common/errors';

/** Each of these may have the whole rate. */
const FLOWS = ['cluster', 'download', 'upload'] as const;
export type Flow = (typeof FLOWS)[number];

const STOPPED = FLOWS.length;

/** Time lost to other work may be made up for, to this many milliseconds. */
const BURST = 250;

/** A rate limit as plain data. The threads that are given it share the one budget. */
export interface SharedRate {
  readonly bytesPerSecond: number;
  readonly memory: SharedArrayBuffer;
}

export interface Clock {
  /** In milliseconds, and the same in every thread. */
  now(): number;
  sleep(milliseconds: number): Promise<unknown>;
}

const SYSTEM_CLOCK: Clock = { now: () => Number(process.hrtime.bigint() / 1000n) / 1000, sleep };

export function shareRate(bytesPerSecond: number): SharedRate {
  return { bytesPerSecond, memory: new SharedArrayBuffer(8 * (FLOWS.length + 1)) };
}

export class RateLimit {
  /** For each flow, the microsecond up to which its budget is spent. */
  private readonly cells: BigInt64Array;

  constructor(
    readonly shared: SharedRate,
    private readonly clock: Clock = SYSTEM_CLOCK,
  ) {
    this.cells = new BigInt64Array(shared.memory);
  }

  /** Waits until the flow can afford this many bytes. */
  async spend(flow: Flow, bytes: number): Promise<void> {
    const { cells, clock } = this;
    const due = this.reserve(FLOWS.indexOf(flow), bytes);

    for (let left = due - clock.now(); left > 0; left = due - clock.now()) {
      if (Atomics.load(cells, STOPPED) !== 0n) {
        throw new PgmusterError('INTERRUPTED', 'interrupted', { hint: 'Run it again.' });
      }
      await clock.sleep(Math.min(100, left));
    }
  }

  /** Ends the waits of every thread, which at a low rate can be long. */
  stop(): void {
    Atomics.store(this.cells, STOPPED, 1n);
  }

  private reserve(cell: number, bytes: number): number {
    const cost = (1000 * bytes) / this.shared.bytesPerSecond;
    for (;;) {
      const spent = Atomics.load(this.cells, cell);
      const now = this.clock.now();
      const due = (spent === 0n ? now : Math.max(Number(spent) / 1000, now - BURST)) + cost;
      const next = BigInt(Math.ceil(due * 1000));
      if (Atomics.compareExchange(this.cells, cell, spent, next) === spent) return due;
    }
  }
}
