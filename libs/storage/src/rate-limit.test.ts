import { expect, it } from 'vitest';

import type { ObjectStore } from './object-store.js';
import { RateLimit, shareRate } from './rate-limit.js';
import { throttled } from './throttled-store.js';

function fakeClock() {
  const clock = {
    time: 1000,
    now: () => clock.time,
    sleep: async (pause: number) => (clock.time += pause),
  };
  return clock;
}

it('gives all threads one budget for each flow', async () => {
  const [rate, clock] = [shareRate(1000), fakeClock()];
  const [a, b] = [new RateLimit(rate, clock), new RateLimit(rate, clock)];
  await a.spend('cluster', 2000);
  await b.spend('cluster', 3000);
  expect(clock.time).toBe(6000);
});

it('saves up no more than a quarter of a second while idle', async () => {
  const clock = fakeClock();
  const limit = new RateLimit(shareRate(1000), clock);
  await limit.spend('upload', 1000);
  clock.time = 100_000;
  await limit.spend('upload', 1000);
  expect(clock.time).toBe(100_750);
});

it('ends a long wait when it is stopped', async () => {
  const limit = new RateLimit(shareRate(1000), fakeClock());
  const waiting = limit.spend('download', 1e9);
  new RateLimit(limit.shared).stop();
  await expect(waiting).rejects.toMatchObject({ code: 'INTERRUPTED' });
});

it('slows large writes to a store, and lets a lease through', async () => {
  const clock = fakeClock();
  const store = throttled(
    { put: async () => {} } as unknown as ObjectStore,
    new RateLimit(shareRate(50_000), clock),
  );
  await store.put('leases/a', Buffer.alloc(300));
  expect(clock.time).toBe(1000);
  await store.put('wal/a', Buffer.alloc(100_000));
  expect(clock.time).toBe(3000);
});
