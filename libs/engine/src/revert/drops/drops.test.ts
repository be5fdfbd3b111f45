import { describe, expect, it } from 'vitest';

import type { Transaction } from '../find/describe.js';
import { chooseDefinitions } from './choose-definitions.js';
import { listed } from './definition.js';
import { addCounts } from './drop-share.js';
import { apartFromLosses, assertNoRowsBeforeDrop, wantedLosses } from './scope-losses.js';

describe('choosing among what a dropped schema held', () => {
  const object = (key, kind, ...needs) => ({ key, kind, needs, name: { identity: key } });
  const all = [
    object('schema', 'SCHEMA'),
    object('type', 'TYPE', 'schema'),
    object('a', 'TABLE', 'schema', 'type'),
    object('b', 'TABLE', 'schema'),
    object('a_key', 'CONSTRAINT', 'a'),
    object('b_to_a', 'FK CONSTRAINT', 'b', 'a_key'),
    object('both', 'VIEW', 'a', 'b'),
    { key: 'grants', kind: 'ACL', needs: ['schema'] },
  ] as never[];

  it.each([
    { unwanted: '', chosen: 'schema type a b a_key b_to_a both grants', blocked: '' },
    { unwanted: 'a', chosen: 'schema type b grants', blocked: 'a_key b_to_a both' },
    { unwanted: 'b', named: 'a', chosen: 'schema type a a_key grants', blocked: 'b_to_a both' },
    { unwanted: 'a', named: 'b', chosen: 'schema b grants', blocked: 'a_key b_to_a both' },
    {
      unwanted: 'a',
      named: 'b',
      live: 'schema type a a_key',
      chosen: 'b b_to_a both',
      blocked: '',
    },
  ])('gives $chosen without $unwanted', ({ unwanted, named, live = '', ...expected }) => {
    const { chosen, blocked } = chooseDefinitions(all, {
      unwanted: new Set(unwanted.split(' ')),
      named: named === undefined ? undefined : new Set([named]),
      exists: ({ key }) => live.split(' ').includes(key),
    });
    const keys = (some) => some.map(({ key }) => key).join(' ');
    expect({ chosen: keys(chosen), blocked: keys(blocked) }).toEqual(expected);
  });
});

describe('dividing a transaction', () => {
  const names = [{ schema: 'public', name: 't' }];
  const losses = (relations, more = {}) => ({ relations, columns: [], made: [], ...more }) as never;
  const table = { oid: 1, names, isDropped: true, isSequence: false };
  const sequence = { oid: 2, names, isDropped: true, isSequence: true };

  it.each([
    { relations: [table, sequence], taken: [1, 2], isAsked: true },
    { relations: [table, sequence], taken: [2], isAsked: false },
    { relations: [table, sequence], taken: [2], hasList: true, isAsked: true },
    { relations: [sequence], taken: [2], isAsked: true },
    { relations: [table], hasSchema: true, taken: [], isAsked: true },
    { relations: [table], hasSchema: true, taken: [], hasList: true, isAsked: false },
  ])(
    'asks for its drops or not: %#',
    ({ relations, hasSchema, taken, hasList = false, isAsked }) => {
      const wanted = wantedLosses(
        losses(relations, { hasSchema }),
        ({ oid }) => taken.includes(oid),
        hasList,
      );
      expect(wanted !== undefined).toBe(isAsked);
    },
  );

  it('leaves the merge what was only changed, and the obstacles that no drop explains', () => {
    const leaves = [
      { oid: 1, names, obstacle: 'dropped' },
      { oid: 3, names, obstacle: 'rewritten' },
      { oid: 4, names },
      { oid: 5, names, obstacle: 'made' },
      { oid: 6, names, obstacle: 'unlogged' },
    ];
    const narrowed = [3, 4].map((oid) => ({ oid, isDropped: false }));
    const apart = apartFromLosses({
      xid: 9,
      leaves,
      losses: losses([table, ...narrowed], { made: [5] }),
    } as never) as Transaction;
    expect(apart.leaves.map(({ oid }) => oid)).toEqual([4, 6]);
    expect(apart.losses!.notes).toEqual([expect.stringContaining('stays: rewritten')]);
  });

  it('refuses rows that were changed before a drop, and no others', () => {
    const changing = { xid: 8, leaves: [{ oid: 1 }] } as never;
    const dropping = { xid: 9, leaves: [{ oid: 1 }], losses: losses([table]) } as never;
    expect(() => assertNoRowsBeforeDrop([dropping, changing])).not.toThrow();
    expect(() => assertNoRowsBeforeDrop([changing, dropping])).toThrow(
      'transaction 8 changed its rows',
    );
  });
});

it('gives a table one line for its merged rows and its dropped parts', () => {
  const counts = (table, inserted, conflicts, causes) =>
    ({ table, inserted, updated: 1, conflicts, causes }) as never;
  expect(
    addCounts(
      [counts('a', 1, 1, { changed: 1 })],
      [counts('a', 2, 3, { 'parent-gone': 3 }), counts('b', 5, 0, {})],
    ),
  ).toEqual([
    { table: 'a', inserted: 3, updated: 2, conflicts: 4, causes: { changed: 1, 'parent-gone': 3 } },
    counts('b', 5, 0, {}),
  ]);
});

it('keeps a list short', () => {
  expect(listed('aabcdefghijkl')).toBe('a, b, c, d, e, f, g, h, i, j and 2 more');
});
