import { describe, expect, it } from 'vitest';

import { HOUR, MINUTE, SECOND } from '#common/units';

import { pageOfEvents } from './event-pages.js';
import { Activity } from './event-totals.js';

/** A number of transactions from a time on, how far apart they are, and the rows of each. */
type Work = readonly [count: number, from: number, every: number, rows: number];

function totalOf(duration: number, ...works: Work[]) {
  const activity = new Activity({ database: 'shop', table: 'public.t', kind: 'delete' });
  for (const [count, from, every, rows] of works) {
    for (let i = 0; i < count; i++) activity.add(from + i * every, rows);
  }
  return activity.total({ since: 0, until: duration });
}

describe('a storm', () => {
  const storm: Work = [2000, 30 * MINUTE + 5 * SECOND, 10, 3];

  it.each<[string, number, Work[]]>([
    ['nothing else', 2 * HOUR, []],
    ['a delete every minute', 2 * HOUR, [[120, 0, MINUTE, 1]]],
    ['a delete every minute for a week', 168 * HOUR, [[10_080, 0, MINUTE, 1]]],
    ['one larger delete an hour later', 2 * HOUR, [[1, 90 * MINUTE, 0, 1000]]],
  ])('is found amid %s', (name, duration, others) => {
    const found = totalOf(duration, storm, ...others).storm!;
    // Over a week the slots are so wide that a few ordinary deletes share one with it.
    const slack = name.includes('week') ? 4 : 0;
    expect(found.transactions - 2000).toBeGreaterThanOrEqual(0);
    expect(found.transactions - 2000).toBeLessThanOrEqual(slack);
    expect(Date.parse(found.since)).toBeLessThanOrEqual(storm[1]);
    expect(Date.parse(found.until)).toBeGreaterThanOrEqual(storm[1] + 19_990);
  });

  it.each<[string, Work[]]>([
    ['steady work', [[7200, 0, SECOND, 5]]],
    [
      'work that doubles for a while',
      [
        [7200, 0, SECOND, 5],
        [600, HOUR, SECOND, 5],
      ],
    ],
    ['a few large transactions', [[3, HOUR, SECOND, 50_000]]],
  ])('is not seen in %s', (_name, works) => {
    expect(totalOf(2 * HOUR, ...works).storm).toBeNull();
  });
});

it('spreads every row over the series, also one that committed after the period by its own clock', () => {
  const { series, rows, stepSeconds } = totalOf(HOUR, [24, HOUR - 1, HOUR, 2]);
  expect(series).toEqual(Array.from({ length: 24 }, () => 2));
  expect([rows, stepSeconds]).toEqual([48, 3600]);
});

it.each([1, 2, 3, 7])('pages through a list by %i, whatever comes in meanwhile', (limit) => {
  const all = ['1/0', '0/A0', '0/A0', '0/A0', '0/9'].map((lsn, id) => ({ lsn, id }));
  const seen: object[] = [];
  let page = pageOfEvents(all, { limit });
  for (seen.push(...page.items); page.nextCursor; seen.push(...page.items)) {
    page = pageOfEvents([{ lsn: '2/0', id: -1 }, ...all], { limit, cursor: page.nextCursor });
  }
  expect(seen).toEqual(all);
});
