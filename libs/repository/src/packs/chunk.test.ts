import fc from 'fast-check';
import { expect, it } from 'vitest';

import { checksum } from '../checksum.js';
import { CHUNK_SIZE, chunkBuffer, decodeChunk, encodeChunk, verifyChunk } from './chunk.js';
import { agreesWithPublicZstd, publicZstd, reusingZstd, zstd } from './zstd.js';

const place = { key: 'pack', offset: 0 };
const [stored, plain] = [chunkBuffer(), chunkBuffer()];

/** Random bytes, repeated so that they compress more or less well. */
const content = fc
  .tuple(
    fc.uint8Array({ minLength: 1, maxLength: 3000, size: 'max' }),
    fc.oneof(fc.nat(4000), fc.constant(CHUNK_SIZE)),
  )
  .map(([pattern, length]) => Buffer.alloc(length, pattern));

it('gives back any content, compressed or not', () => {
  fc.assert(
    fc.property(content, fc.boolean(), (bytes, compress) => {
      const chunk = encodeChunk(bytes, stored, compress, place);
      verifyChunk(chunk, place);
      expect(chunk.length).toBeLessThanOrEqual(bytes.length + 24);
      expect(decodeChunk(chunk, plain, place).equals(bytes)).toBe(true);
    }),
    { seed: 3, numRuns: 200 },
  );
});

it('notices any flipped bit and any cut', () => {
  const chunk = encodeChunk(Buffer.alloc(8192, 'page'), stored, true, place);
  for (let at = 0; at < chunk.length; at++) {
    expect(() => verifyChunk(chunk.subarray(0, at), place)).toThrow(/chunk at byte 0/);
    for (let bit = 0; bit < 8; bit++) {
      chunk[at] ^= 1 << bit;
      expect(() => verifyChunk(chunk, place)).toThrow(/chunk at byte 0/);
      chunk[at] ^= 1 << bit;
    }
  }
});

it('hashes with XXH3-64', () => {
  expect(checksum(Buffer.alloc(0))).toBe(0x2d06800538d394c2n);
});

it('uses the fast zstd on this Node, and would notice if it stopped working', () => {
  expect(zstd()).not.toBe(publicZstd);
  expect(agreesWithPublicZstd({ ...reusingZstd(), decompress: () => 0 })).toBe(false);
});

it('recovers from input that is not zstd, or is cut short', () => {
  const fast = reusingZstd();
  const text = Buffer.alloc(300_000, 'some text ');
  const packed = Buffer.from(stored.subarray(0, fast.compress(text, stored)));

  for (const bad of [Buffer.from('not zstd at all'), packed.subarray(0, -3)]) {
    expect(fast.decompress(bad, plain, text.length)).toBe(undefined);
    expect(fast.decompress(packed, plain, text.length)).toBe(text.length);
  }
});
