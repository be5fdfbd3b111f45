import { expect, it } from 'vitest';

import { hasSameCounts, isSameAccident, queryOf, requestIn } from './address';

const asked = { database: 'a&b', xids: ['7', '8'], exceptTables: ['public."A,B"', 'public.log'] };

it('keeps a request in an address, without its confirmation', () => {
  const query = queryOf({ ...asked, onConflict: 'skip', confirm: 'shop', dryRun: true });
  expect(requestIn(new URLSearchParams(String(query)))).toEqual({ ...asked, onConflict: 'skip' });
});

it.each([
  [{}, true, true],
  [{ onConflict: 'skip', lockTimeout: '1m' }, true, true],
  [{ exceptTables: asked.exceptTables.toReversed() }, true, true],
  [{ onConflict: 'overwrite' }, true, false],
  [{ exceptTables: [] }, true, false],
  [{ xids: ['7'] }, false, false],
  [{ database: 'other' }, false, false],
  [{ tables: ['orders'] }, false, false],
] as const)('after the change %j: same accident %s, same counts %s', (change, accident, counts) => {
  expect(isSameAccident(asked, { ...asked, ...change })).toBe(accident);
  expect(hasSameCounts(asked, { ...asked, ...change })).toBe(counts);
});
