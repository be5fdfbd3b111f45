import { expect, it } from 'vitest';

import { stateOfInvite } from './invite-state.js';

const at = (minute: number | null) => (minute === null ? null : new Date(minute * 60_000));

it.each([
  ['waiting', 60, null, null],
  ['expired', 20, null, null],
  ['joined', 20, 10, null],
  // The heartbeat is of the lost agent that it replaces.
  ['joined', 60, 10, 5],
  ['arrived', 20, 10, 25],
])('is %s if it ends at %s, was used at %s and heard at %s', (state, end, used, heard) => {
  const facts = { expiresAt: at(end)!, usedAt: at(used), heardAt: at(heard) };
  expect(stateOfInvite(facts, at(30)!)).toBe(state);
});
