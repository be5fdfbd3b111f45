import { expect, it } from 'vitest';

import { hasLimit } from '#catalog/retention-policy';

import { retentionOf } from './engine-settings.js';

it.each([{ keepYearly: Infinity }, { keepDataDays: Infinity, keepMonthly: 12 }])(
  'expires nothing because of an INFINITE: %o',
  (settings) => expect(hasLimit(retentionOf(settings))).toBe(false),
);

it('keeps the FULL of every period for an INFINITE beside another limit', () => {
  const policy = retentionOf({ keepDataDays: 7, keepYearly: Infinity });
  expect(policy).toEqual({ days: 7, yearly: Number.MAX_SAFE_INTEGER });
});
