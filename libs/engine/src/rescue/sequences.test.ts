import { expect, it } from 'vitest';

import { canShare } from './sequences.js';

const old = { identity: null, lastValue: '9007199254740993', isCalled: true, isDescending: false };

it.each([
  ['the same one, though a recovery is ahead of it', {}, { isSame: true, lastValue: '5' }, true],
  ['another that is as far', {}, { lastValue: '9007199254740993' }, true],
  ['another that is one behind', {}, { lastValue: '9007199254740992' }, false],
  ['another that is further down', { isDescending: true }, { lastValue: '1' }, true],
  ['one that was restarted', {}, { lastValue: null }, false],
  ['another, if neither was ever used', { isCalled: false }, { lastValue: null }, true],
  ['that of an identity column', { identity: 'ALWAYS' }, { isSame: true, lastValue: '5' }, false],
])('decides whether to share a sequence: %s', (_, change, live, isShared) => {
  expect(canShare({ ...old, ...change }, { isSame: false, ...live })).toBe(isShared);
});
