import { expect, it } from 'vitest';

import { Successors, type Succession } from './successors.js';

const COLUMN: Succession = { was: 1, is: 1, columns: [[2, 5]] };
const TABLE: Succession = { was: 1, is: 7, columns: [[5, 3]] };

it.each([
  ['no revert', [], 1, 2, false],
  ['that of another column', [{ ...COLUMN, columns: [] }], 1, 2, false],
  ['that of the column', [COLUMN], 1, 5, true],
  ['that of the column, and then of the table', [COLUMN, TABLE], 7, 3, true],
  ['that of the table, which had lost the column', [TABLE], 7, 0, true],
])('after %s', (_, successors, table, number, isRemade) => {
  const known = new Successors([{ successors }]);
  expect([known.table(1), known.column(1, 2)]).toEqual([table, { number, isRemade }]);
});
