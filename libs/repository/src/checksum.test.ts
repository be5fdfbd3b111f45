import { hash } from 'node:crypto';

import { xxh3 } from '@node-rs/xxhash';
import { expect, it } from 'vitest';

import { checksum } from './checksum.js';

it('agrees with the library at every length around a block, a step and a chunk', () => {
  const noise = hash('shake128', 'seed', {
    outputLength: 2 ** 20 + 2000,
    outputEncoding: 'buffer',
  });
  for (const bytes of [noise, Buffer.alloc(noise.length, 0xff)]) {
    for (const near of [4096, 8192, 32_768, 49_152, 2 ** 20]) {
      for (let length = near - 70; length < near + (near > 50_000 ? 70 : 1100); length++) {
        const input = bytes.subarray(3, 3 + length);
        expect(checksum(input), `${length} bytes`).toBe(xxh3.xxh64(input));
      }
    }
  }
});
