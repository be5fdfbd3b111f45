import { expect, it } from 'vitest';

import { wholeUntil } from './quiet-end.js';

const NOW = 1_000_000;
const NOTHING = {
  isGap: false,
  isLastWritten: false,
  writtenAt: undefined,
  seenWholeAt: undefined,
};

it.each([
  ['nothing is known', {}, -Infinity],
  ["the cluster's own pg_wal ends there", { isLastWritten: true }, NOW],
  [
    'its pg_wal ends short of what a backup has seen',
    { isLastWritten: true, isGap: true },
    -Infinity,
  ],
  ['the last segment is dated', { writtenAt: 500 }, 500],
  ['the segment before a gap is dated', { writtenAt: 500, isGap: true }, 500],
  ['the server was seen idle later', { writtenAt: 500, seenWholeAt: 900 }, 900],
  ['it was seen idle beyond a gap', { writtenAt: 500, seenWholeAt: 900, isGap: true }, 500],
  ['a clock is slightly ahead', { writtenAt: NOW + 1000 }, NOW],
  ['a clock was far ahead', { writtenAt: 5 * NOW }, -Infinity],
])('when %s', (_, end, expected) => {
  expect(wholeUntil({ ...NOTHING, ...end }, NOW)).toBe(expected);
});
