import { expect, it } from 'vitest';

import { netSteps, undoRow } from './undo-row.js';

/** A row is a letter for each column, with "?" for one that was added since. "-" is no row. */
const row = (text: string) =>
  text === '-' ? null : Array.from(text, (letter) => (letter === '?' ? undefined : letter));
const steps = (text: string) =>
  text
    .split(' ')
    .filter(Boolean)
    .map((step) => ({ before: row(step.split('>')[0]!), after: row(step.split('>')[1]!) }));

it.each([
  ['an update', 'ab>Xb', 'Xb', 'ab', 'ab', undefined],
  ['a later write to another column', 'ab>Xb', 'Xc', 'ac', 'ac', undefined],
  ['a later write to the same column', 'ab>XY', 'cY', 'cY', 'ab', 'changed'],
  ['a column that is mended already', 'ab>XY', 'aY', 'ab', 'ab', undefined],
  ['an updated row that was erased', 'ab>Xb', '-', '-', '-', 'gone'],
  ['a delete', 'ab>-', '-', 'ab', 'ab', undefined],
  ['a deleted row that is back', 'ab?>-', 'abc', 'abc', 'abc', undefined],
  ['a deleted row whose key is taken', 'ab?>-', 'acd', 'acd', 'abd', 'key-taken'],
  ['an insert', '->ab?', 'abc', '-', '-', undefined],
  ['an inserted row that has changed', '->ab', 'ac', 'ac', '-', 'changed'],
  ['an inserted row that is gone', '->ab', '-', '-', '-', 'gone'],
  ['a good write between two bad ones', 'ab>Xb Xc>Yc', 'Yc', 'ac', 'ac', undefined],
  ['the same, in the damaged column', 'ab>Xb cb>Yb', 'Yb', 'Yb', 'ab', 'changed'],
  ['an update and a delete', 'ab>Xb Xc>-', '-', 'ac', 'ac', undefined],
])('%s', (_, history, now, skipped, overwritten, conflict) => {
  const undo = (overwrites: boolean) => ({
    ...undoRow(steps(history), row(now), overwrites),
    contested: undefined,
  });
  expect(undo(false)).toEqual({ wanted: row(skipped), conflict });
  expect(undo(true)).toEqual({ wanted: row(overwritten), conflict });
});

it.each([
  ['ab>ab', ''],
  ['ab>- ->ab', ''],
  ['ab>- ->aX', 'ab>aX'],
  ['->ab ab>aX aX>-', ''],
  ['->ab ab>- ->aX', '->ab ab>aX'],
  ['ab>aX aX>-', 'ab>aX aX>-'],
])('counts %s as "%s"', (all, net) => {
  expect(netSteps(steps(all))).toEqual(steps(net));
});

it('names only the damaged columns that were written again', () => {
  expect(undoRow(steps('abc>XYc'), row('Xde'), false).contested).toEqual([1]);
});
