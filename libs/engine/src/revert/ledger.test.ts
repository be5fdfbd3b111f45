import { expect, it } from 'vitest';

import type { RevertRecord } from '#repository/records/revert-log';

import { DoneChanges, rangesOf } from './ledger.js';

/** A transaction commits at ten times its id. */
const revert = (xid: number, of: number, tables = [1]): RevertRecord => ({
  xid: String(2 ** 32 + xid),
  timeline: 1,
  successors: [],
  lsn: 10 * xid - 1,
  parts: tables.map((table) => ({ xid: of, lsn: 10 * of, table, done: [[0, 1]] })),
});

it.each([
  ['no revert', [], []],
  ['one', [revert(2, 1)], [2]],
  ['one of another table', [revert(2, 1, [7])], []],
  ['two that share the work', [revert(2, 1), revert(3, 1)], [3, 2]],
  ['one that is taken back', [revert(2, 1), revert(3, 2)], []],
  ['one that is taken back in another table', [revert(2, 1, [1, 7]), revert(3, 2, [7])], [2]],
  ['one whose taking back is taken back', [revert(2, 1), revert(3, 2), revert(4, 3)], [2]],
])('%s', (_, ledger, standing) => {
  expect(new DoneChanges(ledger).of({ xid: 1, lsn: 10 }, 1).map(({ by }) => by)).toEqual(standing);
});

it('writes marks as ranges', () => {
  expect(rangesOf(Uint8Array.of(1, 1, 0, 0, 1)).join(' ')).toBe('0,2 4,5');
  expect(rangesOf(Uint8Array.of(0))).toEqual([]);
});
