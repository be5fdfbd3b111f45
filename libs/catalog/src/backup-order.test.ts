import fc from 'fast-check';
import { expect, it } from 'vitest';

import { DAY } from '#common/units';

import { Catalog } from './catalog.js';
import { planRemoval } from './dependency-tracker.js';
import { record } from './testing/records.js';

const NOW = Date.UTC(2026, 5, 1, 12);

/** One FULL a day up to today, each under a clock that is off by so many days. Those from `fork` on are of timeline 2. */
function catalogOf(offsets: number[], fork: number) {
  const backups = offsets.map((offset, i) =>
    record(`b${i}`, NOW + (i + 1 - offsets.length + offset) * DAY, {
      wal: { timeline: i < fork ? 1 : 2, start: BigInt(i * 10), stop: BigInt(i * 10 + 1) },
    }),
  );
  const history = { timeline: 2, ancestors: [{ timeline: 1, until: BigInt(fork * 10 - 5) }] };
  const timelines = [{ history, lastWalAt: NOW }];
  const catalog = new Catalog(backups, [], new Map(), undefined, new Map([[2, history]]));
  const kept = (policy: object) =>
    planRemoval(
      { catalog, timelines, living: history, held: new Set(), now: NOW },
      { kind: 'retention', policy },
    )
      .filter(({ keep }) => keep)
      .map(({ backup }) => backup.id);
  return { ids: backups.map(({ id }) => id).toReversed(), catalog, kept };
}

it('orders by WAL position, and keeps the last generations, whatever the clocks said', () => {
  const offsets = fc.array(fc.constantFrom(0, 0, 30, -30, 400), { minLength: 2, maxLength: 9 });
  fc.assert(
    fc.property(offsets, fc.nat(8), fc.integer({ min: 1, max: 3 }), (days, fork, generations) => {
      const { ids, catalog, kept } = catalogOf(days, fork);
      expect(catalog.backups.map(({ id }) => id)).toEqual(ids);
      expect(kept({ generations })).toEqual(expect.arrayContaining(ids.slice(0, generations)));
    }),
    { seed: 12, numRuns: 300 },
  );
});

it('does not take a backup from a slow clock for the start of a window of days', () => {
  expect(catalogOf([0, 0, 0, 0, 0, -30, 0], 0).kept({ days: 3 })).toEqual([
    'b6',
    'b5',
    'b4',
    'b3',
    'b2',
  ]);
});
