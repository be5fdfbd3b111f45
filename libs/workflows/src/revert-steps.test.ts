import { afterEach, beforeEach, expect, it, vi } from 'vitest';

import { withFixedSpan } from './revert-steps.js';

beforeEach(() => void vi.useFakeTimers({ now: Date.parse('2026-03-04T15:00:00Z') }));
afterEach(() => void vi.useRealTimers());

it.each([
  ['2h', undefined, '13:00:00.000', '15:00:00.000'],
  ['2h', '1h', '13:00:00.000', '13:59:59.999'],
  ['2026-03-04 15:10:00+01', '2026-03-04 15:20:00+01', '14:10:00.000', '14:20:00.999'],
  ['2026-03-04T14:10:00Z', '2026-03-05T00:00:00Z', '14:10:00.000', '15:00:00.000'],
])('fixes the span from %s to %s, and then leaves it as it is', (since, until, first, last) => {
  const fixed = withFixedSpan({ since, until, kind: 'delete' }, { needsOffset: true });
  expect(fixed).toEqual({
    since: `2026-03-04T${first}Z`,
    until: `2026-03-04T${last}Z`,
    kind: 'delete',
  });

  vi.advanceTimersByTime(60_000);
  expect(withFixedSpan(fixed, { needsOffset: true })).toEqual(fixed);
});

it('gives no span to a revert of transactions', () => {
  const fields = { xids: ['7'], since: undefined };
  expect(withFixedSpan(fields, { needsOffset: true })).toEqual({ xids: ['7'] });
});
