import { expect, it } from 'vitest';

import { formatSize } from './units.js';

it('truncates sizes to four digits, as pg_rman does', () => {
  expect([0, 9999, 10_000, 9_999_999, 412_900_000].map(formatSize)).toEqual([
    '0B',
    '9999B',
    '10kB',
    '9999kB',
    '412MB',
  ]);
});
