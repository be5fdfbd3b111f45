import { expect, it } from 'vitest';

import type { Column } from '../table-shape.js';
import { driftOf } from './drift.js';

const INTEGER = { number: 1, typeId: 23, type: 'integer', version: '700' };
const VARCHAR = { ...INTEGER, typeId: 1043, type: 'character varying(5)' };
const table = (...columns: object[]) => ({ columns: columns as Column[] });

it.each([
  ['renamed', INTEGER, { version: '800' }, false, false],
  ['in a VACUUM FULL', INTEGER, {}, true, false],
  [
    'the same, with a missing value',
    { ...INTEGER, hasMissing: true },
    { version: '800' },
    true,
    false,
  ],
  [
    'made text with no rewrite',
    VARCHAR,
    { typeId: 25, type: 'text', version: '800' },
    false,
    false,
  ],
  ['made text in a rewrite', VARCHAR, { typeId: 25, type: 'text', version: '800' }, true, true],
  ['given its own type, USING something', INTEGER, { version: '800' }, true, true],
  ['given a type that reads otherwise', INTEGER, { typeId: 26, type: 'oid' }, false, true],
])('a column %s', (_, then, change, isRewritten, isRetyped) => {
  const { retyped } = driftOf(table(then), table({ ...then, ...change }), isRewritten);
  expect(retyped).toEqual(isRetyped ? [0] : []);
});

it('matches columns by number, and passes generated ones over', () => {
  const [a, b, c, d] = [1, 2, 3, 4].map((number) => ({ ...INTEGER, number }));
  const generated = { ...b, isGenerated: true };
  expect(driftOf(table(a!, generated, c!), table(generated, c!, d!), false)).toEqual({
    sources: [1, -1],
    retyped: [],
    dropped: [0],
  });
});
