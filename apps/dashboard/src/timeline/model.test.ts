import { expect, it } from 'vitest';

import { secondWithin } from './model';

it.each([
  ['inside', { from: 1200, to: 5700 }, 3400, 3000],
  ['at the left end', { from: 1200, to: 5700 }, 1100, 2000],
  ['beyond the right end', { from: 1200, to: 5700 }, 9000, 5000],
  ['on a window within one second', { from: 1200, to: 1700 }, 1300, 1700],
])('takes a click %s for a moment of the window', (_, window, time, expected) => {
  expect(secondWithin(window, time)).toBe(expected);
});
