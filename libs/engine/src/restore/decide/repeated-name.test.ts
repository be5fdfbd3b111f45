import { expect, it } from 'vitest';

import { describeRepeats } from './repeated-name.js';

const points = (count: number) =>
  Array.from({ length: count }, (_, i) => ({ lsn: BigInt(i + 1), time: BigInt(i) * 1_000_000n }));

it('says nothing of a name that occurs once', () => {
  expect(describeRepeats('r', points(1), 1n)).toBeUndefined();
});

it.each([
  [3, 1n, /^3 .* 0\/1 \(1970-01-01 00:00:00.*NOT the latest.* 0\/2 .* 0\/3 .*-lsn 0\/3\.$/],
  [2, 2n, /^2 .*stops at 0\/2 .*is the latest.*also at 0\/1 .*-lsn 0\/1\.$/],
  [13, 1n, /^13 .*also at 0\/4 .* 0\/D .*2 earlier places/],
])('lists %i points of one name', (count, chosen, expected) => {
  expect(describeRepeats('r', points(count), chosen)).toMatch(expected);
});
