import { expect, it } from 'vitest';

import { resolveRevert } from './revert-fields.js';

const resolve = (fields: Parameters<typeof resolveRevert>[0]) =>
  resolveRevert(fields, { needsOffset: true });
const since = '2026-03-04T15:00:00Z';

it('takes ids once each, without their wraparounds, and refuses conflicts unless told', () => {
  expect(resolve({ xids: ['7', 7, String(2 ** 32 + 8)] })).toMatchObject({
    which: { xids: [7, 8] },
    onConflict: 'refuse',
    lockTimeout: 5000,
  });
});

it.each([
  [{}, /what to take back/],
  [{ xids: [7], since }, /not both/],
  [{ xids: [7], kind: 'delete' }, /not both/],
  [{ xids: [0] }, /not a transaction id/],
  [{ since, kind: 'delete' }, /needs a table and a kind/],
  [{ since, tables: ['t'], kind: 'drop' }, /needs a table and a kind/],
  [{ since, until: '2026-03-04T14:00:00Z', tables: ['t'], kind: 'delete' }, /ends before/],
  [{ xids: [7], exceptTables: ['a.b.c'] }, /not the name of a table/],
])('refuses %j', (fields, message) => {
  expect(() => resolve(fields)).toThrow(message);
});
