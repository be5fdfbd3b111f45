import { expect, it } from 'vitest';

import { record } from '#catalog/testing/records';

import { securesSuccessor } from './successor.js';

const forkedFrom = (timeline: number, ...parents: number[]) =>
  [
    timeline,
    { timeline, ancestors: parents.map((parent) => ({ timeline: parent, until: 150n })) },
  ] as const;
const histories = new Map([forkedFrom(2, 1), forkedFrom(3, 1, 2), forkedFrom(4, 1)]);

it.each([
  ["the successor's", 2, { timeline: 2 }, true],
  ['one after a failover of the successor', 2, { timeline: 3 }, true],
  ["one of a rebuilt standby's primary", 1, { timeline: 1 }, true],
  ['one that is not validated', 2, { timeline: 2, status: 'DONE' }, false],
  ['one from before the restore', 1, { timeline: 1, stop: 100n }, false],
  ["a later one of the old cluster's standby", 2, { timeline: 1 }, false],
  ['one of another branch', 2, { timeline: 4 }, false],
])('%s', (_, successor, { timeline, stop = 200n, status = 'OK' }, expected) => {
  const backup = { ...record('id', 0), status, wal: { timeline, start: stop - 1n, stop } };
  expect(securesSuccessor(backup, { timeline: successor, marks: [[1, 100n]] }, histories)).toBe(
    expected,
  );
});
