import { expect, it } from 'vitest';

import { MIB } from '#common/units';

import { ReadAhead, type Extent } from './read-ahead.js';

function planFor(needs: Extent[][]) {
  const fetched: Extent[] = [];
  const fetch = async ({ key, start, end }: Extent) => {
    fetched.push({ key, start, end });
    return Buffer.from(Array.from({ length: Math.min(end - start, 256) }, (_, i) => start + i));
  };
  return { fetched, plan: new ReadAhead(needs, fetch, () => {}) };
}

it('fetches neighbours as one, and what two steps need once', async () => {
  const [a, b, far] = [
    [0, 10],
    [20, 30],
    [MIB, MIB + 5],
  ].map(([start, end]) => ({ key: 'k', start, end }));
  const { fetched, plan } = planFor([[a], [b, far], [a]]);
  expect(fetched).toEqual([{ key: 'k', start: 0, end: 30 }, far]);
  expect((await plan.find(b))![0]).toBe(20);
  expect(plan.find({ ...a, key: 'other' })).toBeUndefined();

  plan.done(0);
  plan.done(1);
  expect([(await plan.find(a))![9], plan.find(far), fetched.length]).toEqual([9, undefined, 2]);
});

it('runs no further ahead than its budget, and goes on as steps are done', async () => {
  const needs = Array.from({ length: 100 }, (_, i) => [{ key: `k${i}`, start: 0, end: 8 * MIB }]);
  const { fetched, plan } = planFor(needs);
  for (const [step, [extent]] of needs.entries()) {
    await plan.find(extent);
    expect(fetched.length - step).toBe(Math.min(6, 100 - step));
    plan.done(step);
  }
});
