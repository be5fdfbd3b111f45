import { expect, it } from 'vitest';

import { segmentName } from '#postgres/wal/wal-name';

import { streamedThen } from './streamed-then.js';

const row = (timeline: number, first: number, last = first) =>
  Array.from({ length: last - first + 1 }, (_, i) =>
    segmentName({ timeline, number: first + i }, 2 ** 24),
  );

it.each([
  ['the segment after the archive', 32, row(1, 1, 5000), row(1, 1, 99), row(1, 100)],
  ['nothing', 16, row(1, 1, 5000), row(1, 1, 99), []],
  ['a long row of unfinished ones', 64, row(1, 1, 5000), row(1, 1, 9), row(1, 10, 49)],
  ['one after expired WAL', 48, row(1, 1, 5000), row(1, 3000, 3999), row(1, 4000)],
  [
    'one in a gap, and the first of a new timeline',
    49,
    [...row(1, 1, 500), ...row(2, 500, 900)],
    [...row(1, 1, 9), ...row(1, 11, 400)],
    [...row(1, 10), ...row(2, 500)],
  ],
])('finds %s, and looks into at most %i folders', async (_, most, folders, archived, streamed) => {
  let looks = 0;
  const found = await streamedThen(folders, new Set(archived), async (name) => {
    looks++;
    return streamed.includes(name);
  });
  expect(found).toEqual(streamed);
  expect(looks).toBeLessThanOrEqual(most);
});
