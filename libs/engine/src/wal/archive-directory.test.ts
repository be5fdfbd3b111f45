import { expect, it } from 'vitest';

import { witnessesOf } from './archive-directory.js';

const segment = (timeline: number, number: number) => `0000000${timeline}000000000000000${number}`;
const [first, middle, last] = [segment(1, 1), segment(1, 2), `${segment(1, 4)}.partial`];
const names = [first, middle, last, '00000002.history', segment(2, 4)];

it.each([
  ['its segment', `${middle}.00000028.backup`, names, [middle]],
  ["its timeline's ends", `${segment(1, 3)}.00000028.backup`, names, [first, last]],
  ["its timeline's only segment", '00000002.history', names, [segment(2, 4)]],
  ['the ends of all timelines', '00000003.history', names, [first, last, segment(2, 4)]],
  ['nothing', '00000002.history', ['00000002.history'], []],
])('judges a file without a header by %s', (_, name, listing, expected) => {
  expect(witnessesOf(name, listing)).toEqual(expected);
});
