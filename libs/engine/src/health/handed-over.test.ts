import { expect, it } from 'vitest';

import { MIB } from '#common/units';
import { segmentName } from '#postgres/wal/wal-name';

import { lastHandedOver } from './handed-over.js';

const name = (timeline: number, number: number) => segmentName({ timeline, number }, MIB);
const at = (segments: number) => BigInt(segments * MIB);
const forked = { timeline: 2, forkedAt: at(9.25) };

it.each([
  ['in the middle of a segment', {}, name(1, 8)],
  ['just after a switch', { flushed: at(10) }, name(1, 9)],
  ['with a backlog', { ready: [name(1, 7), name(1, 8)] }, name(1, 6)],
  ['with only a .backup file waiting', { ready: [`${name(1, 3)}.00000028.backup`] }, name(1, 8)],
  ['in its very first segment', { flushed: at(1.5) }, null],
  ['just after a promotion', forked, '00000002.history'],
  ['while the history file waits', { ...forked, ready: ['00000002.history'] }, null],
  [
    "after its timeline's first segment",
    { ...forked, flushed: at(10.5), ready: [name(1, 8)] },
    name(2, 9),
  ],
])('finds what a primary has handed over %s', (_, change, expected) => {
  const position = { timeline: 1, forkedAt: null, flushed: at(9.5), ready: [], ...change };
  expect(lastHandedOver(position, MIB)).toBe(expected);
});
