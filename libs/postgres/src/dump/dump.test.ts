import { expect, it } from 'vitest';

import { readArchive } from './archive-contents.js';
import { bestFit } from './find-pg-dump.js';

it.each([
  [[14, 17, 15, 16], 15, 15],
  [[18, 14, 16], 15, 16],
  [[0, 15], 16, undefined],
  [[], 12, undefined],
])('of the programs %j, a cluster of %i gets %s', (versions, major, chosen) => {
  const programs = versions.map((majorVersion) => ({ majorVersion }));
  expect(bestFit(programs, major)?.majorVersion).toBe(chosen);
});

it.each([
  ['-- PostgreSQL database dump', 'is no archive'],
  ['PGDMP\x01\x11\x00\x04\x08\x01', 'has the format 1.17'],
  ['PGDMP\x01\x0e\x00\x04\x08\x03', 'is not in the custom format'],
  ['PGDMP\x01\x0e\x00\x04\x08\x01\x00', 'is cut short'],
])('refuses the output %j', (output, problem) => {
  expect(() => readArchive(Buffer.from(output, 'latin1'))).toThrow(problem);
});
