import { expect, it } from 'vitest';

import { HOUR, MINUTE } from '#common/units';

import { ticksOf } from './cron.js';
import { delayOf } from './schedule-times.js';

it.each(['2026-03-27', '2026-10-23'])(
  'ticks once a night through the clock change after %s',
  (day) => {
    const [start, seen] = [Date.parse(day), new Set<number>()];
    for (let now = start + 12 * HOUR; now < start + 108 * HOUR; now += 10 * MINUTE) {
      const { last, next } = ticksOf('30 2 * * *', 'Europe/Berlin', now);
      expect(last <= now && now < next).toBe(true);
      seen.add(last);
    }
    expect([...seen].map((time) => Math.floor((time + 2 * HOUR - start) / (24 * HOUR)))).toEqual([
      0, 1, 2, 3, 4,
    ]);
  },
);

it('spreads starts evenly, and never past half way to the next tick', () => {
  const delays = (next: number) =>
    Array.from({ length: 1000 }, (_, i) => delayOf({ name: 'p' }, `c${i}`, { last: 0, next }));
  const perMinute = Map.groupBy(delays(HOUR), (delay) => Math.floor(delay / MINUTE));
  expect([...perMinute.values()].map(({ length }) => Math.round(length / 100))).toEqual([
    2, 2, 2, 2, 2,
  ]);
  expect(Math.max(...delays(MINUTE))).toBeLessThan(MINUTE / 2);
});
