import { expect, it } from 'vitest';

import { OWN_READS, UPGRADE_TARGET, commonFormat, lackOf } from './formats.js';

const LATER = { formats: [1, 2, 3], features: ['generations', 'later'] };
const BARE = { formats: [1, 2], features: [] };

it.each([
  [undefined, 1, [], undefined],
  [null, 2, [], 'format 2'],
  [null, 2, ['generations'], 'format 2'],
  [BARE, 2, [], undefined],
  [BARE, 2, ['generations'], 'the feature "generations"'],
  [BARE, 2, ['generations', 'later'], 'the features "generations" and "later"'],
  [BARE, 3, [], 'format 3'],
  [LATER, 2, ['later'], undefined],
])('a reader of %j lacks, of format %i with %j: %s', (reads, format, features, lack) => {
  expect(lackOf(reads, { format, features })).toBe(lack);
});

it.each([
  [[], 2],
  [[BARE, LATER], 2],
  [[LATER], 2],
  [[LATER, null], 1],
])('readers of %j share format %i with this version', (readers, format) => {
  expect(commonFormat(readers)).toBe(format);
});

it('upgrades to what it can read itself', () => {
  expect(lackOf(OWN_READS, UPGRADE_TARGET)).toBeUndefined();
});
