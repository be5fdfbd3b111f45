import { expect, it } from 'vitest';

import { receptionOf } from './reception.js';

const primary = { isPrimary: true, isAble: true };
const standby = { isPrimary: false, isAble: true };
const lostPrimary = { isPrimary: true, isAble: false };

it.each([
  // The sender, the speaker, and what becomes of a report of the same and of another repository.
  [null, null, 'describes', 'describes'],
  [standby, 'the sender', 'describes', 'describes'],
  [primary, standby, 'describes', 'describes'],
  [primary, lostPrimary, 'describes', 'describes'],
  [primary, primary, 'lists', 'ignored'],
  [standby, primary, 'lists', 'ignored'],
  [null, primary, 'lists', 'ignored'],
  [standby, lostPrimary, 'describes', 'ignored'],
  [standby, standby, 'describes', 'ignored'],
] as const)('takes a report of %j while %j speaks', (sender, speaker, ...expected) => {
  const both = [true, false].map((isSameRepository) =>
    receptionOf({ sender, speaker, isSameRepository }),
  );
  expect(both).toEqual(expected);
});
