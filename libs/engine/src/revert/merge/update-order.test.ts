import { expect, it } from 'vitest';

import { orderUpdates } from './update-order.js';

it.each([
  ['no waits', [], [], [], []],
  ['a chain', [1, 2], [2, 3], [], [[2], [1]]],
  ['a wait in each of two indexes', [1, 1, 2], [2, 3, 3], [], [[2], [1]]],
  ['a swap', [1, 2], [2, 1], [1, 2], [[1, 2]]],
  [
    'a swap that a row waits for, beside a chain',
    [1, 2, 3, 4],
    [2, 1, 1, 5],
    [1, 2],
    [[4], [1, 2, 3]],
  ],
])('%s', (_, waiters, holders, parked, rounds) => {
  expect(orderUpdates({ waiters, holders })).toEqual({ parked, rounds });
});
