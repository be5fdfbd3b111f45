import { expect, it } from 'vitest';

import { changesAfter, withChanges } from './label-changes.js';

const GIVEN = [{ env: 'test' }, { env: 'test', zone: 'b' }];

it.each([
  [{}, { set: { env: 'prod' } }, { env: 'prod' }],
  [{ tier: 'gold' }, { unset: ['env'] }, { tier: 'gold', env: null }],
  [{}, { unset: ['zone'] }, { zone: null }],
  [{ tier: 'gold' }, { unset: ['tier', 'toString'] }, {}],
  [{ env: null }, { set: { env: 'prod' } }, { env: 'prod' }],
  [{ env: null, tier: 'gold' }, { reset: true, set: { team: 'a' } }, { team: 'a' }],
])('turns the changes %j and the request %j into %j', (before, request, after) => {
  expect(changesAfter(before, request, GIVEN)).toEqual(after);
});

it('refuses a label that is both set and unset, and more than 20 on any agent', () => {
  expect(() => changesAfter({}, { set: { a: '1' }, unset: ['a'] }, GIVEN)).toThrow('both');
  const set = Object.fromEntries(Array.from({ length: 19 }, (_, i) => [`l${i}`, 'x']));
  expect(() => changesAfter({}, { set }, GIVEN)).toThrow('at most 20');
});

it('lays the changes over the given labels', () => {
  expect(withChanges({ env: 'test', zone: 'b', team: 'a' }, { env: 'prod', zone: null })).toEqual({
    env: 'prod',
    team: 'a',
  });
});
