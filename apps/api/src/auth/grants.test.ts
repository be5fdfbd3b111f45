import { expect, it } from 'vitest';

import { choicesAmong, type Grant } from './grants.js';
import { personOf } from './person.js';

const GRANTS: Record<string, Omit<Grant, 'name'>> = {
  boss: { role: 'admin', selector: {} },
  chief: { role: 'admin', selector: {} },
  staff: { role: 'viewer', selector: {} },
  tester: { role: 'admin', selector: { env: 'test' } },
  shop: { role: 'operator', selector: { team: 'shop' } },
  bank: { role: 'operator', selector: { team: 'bank' } },
  lab: { role: 'operator', selector: { team: 'shop', env: 'test' } },
};

it.each([
  [[], []],
  [['shop'], ['shop']],
  [['staff', 'shop', 'boss'], ['boss']],
  [['chief', 'boss'], ['boss']],
  [['lab', 'shop'], ['shop']],
  [['lab', 'tester'], ['tester']],
  [
    ['staff', 'tester'],
    ['tester', 'staff'],
  ],
  [
    ['shop', 'bank'],
    ['bank', 'shop'],
  ],
])('lets a member of %j act as %j', (groups, expected) => {
  const grantsOf = (names: string[]) => names.map((name) => ({ name, ...GRANTS[name]! }));
  expect(choicesAmong(grantsOf(groups))).toEqual(grantsOf(expected));
});

it.each([
  [{ email: 'a@x.example', email_verified: true, preferred_username: 'a' }, 'sso:a@x.example'],
  [{ email: 'a@x.example' }, 'sso:a@x.example'],
  [{ email: 'boss@x.example', email_verified: false, preferred_username: 'a' }, 'sso:a'],
  [{ email: 'boss@x.example', email_verified: 'false' }, 'sso:17'],
  [{ email: '', preferred_username: 7 }, 'sso:17'],
  [{ preferred_username: 'admin\n\0\u202e x' }, 'sso:admin____x'],
])('names a person with %j', (claims, name) => {
  expect(personOf('issuer', { sub: '17', ...claims }, 'groups').name).toBe(name);
});

it.each([
  [{ groups: ['a', '/b c', 'a'] }, 'groups', ['a', '/b c']],
  [{ groups: 'a' }, 'groups', ['a']],
  [{ groups: [1, null, {}, '', 'a\0'] }, 'groups', []],
  [{}, 'groups', []],
  [{}, 'constructor.name', []],
  [{ realm_access: { roles: ['a'] } }, 'realm_access.roles', ['a']],
  [{ 'https://x.example/groups': ['a'] }, 'https://x.example/groups', ['a']],
])('finds the groups in %j under %s', (claims, claim, groups) => {
  expect(personOf('issuer', { sub: '17', ...claims }, claim).groups).toEqual(groups);
});
