import { expect, it } from 'vitest';

import { MOVED_AWAY, NO_TID, NetChanges } from './net-changes.js';

const NONE = NO_TID;

// prettier-ignore
it.each([
  ['a row that is updated twice', [[1, 5, 6], [1, 6, 7]], ['1:5>1:7']],
  ['one that is updated and deleted', [[1, 5, 6], [1, 6, NONE]], ['1:5>']],
  ['one that is inserted and deleted', [[1, NONE, 6], [1, 6, NONE]], ['>']],
  ['the same tid in two partitions', [[1, 5, 6], [2, 6, 7]], ['1:5>1:6', '2:6>2:7']],
  ['a move, and then an insert', [[1, 5, MOVED_AWAY], [2, NONE, 5], [2, NONE, 6]], ['1:5>2:5', '>2:6']],
  ['a move that a trigger has dropped', [[1, 5, MOVED_AWAY]], ['1:5>']],
])('%s', (_, records, expected) => {
  const changes = new NetChanges();
  for (const [leaf, ended, made] of records) changes.add(leaf!, ended!, made!);
  const show = ({ leaves, tids }: typeof changes.before, i: number) =>
    tids[i] === NONE ? '' : `${leaves[i]}:${tids[i]}`;
  expect(changes.before.tids.map((_tid, i) => `${show(changes.before, i)}>${show(changes.after, i)}`)).toEqual(expected);
});

it('follows many rows through many versions', () => {
  const changes = new NetChanges();
  const rows = Array.from({ length: 5000 }, (_, i) => i);
  for (const round of [0, 1, 2]) {
    for (const row of rows) changes.add(row % 3, round * 5000 + row, (round + 1) * 5000 + row);
  }
  expect([changes.before.tids, changes.after.tids]).toEqual([
    rows,
    rows.map((row) => row + 15_000),
  ]);
});
