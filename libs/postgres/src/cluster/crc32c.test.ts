import fc from 'fast-check';
import { expect, it } from 'vitest';

import { crc32c, crc32cOfRange } from './crc32c.js';

it('sums a short range as the library does', () => {
  const bytes = fc.uint8Array({ maxLength: 700, size: 'max' });
  fc.assert(
    fc.property(bytes, fc.nat(9), fc.nat(2 ** 31 - 1), (data, skipped, half) => {
      const start = Math.min(skipped, data.length);
      expect(crc32cOfRange(data, start, data.length, 2 * half + 1)).toBe(
        crc32c(data.subarray(start), 2 * half + 1),
      );
    }),
    { seed: 1 },
  );
});
