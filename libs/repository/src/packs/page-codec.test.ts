import { hash } from 'node:crypto';
import { zstdCompressSync } from 'node:zlib';

import fc from 'fast-check';
import { expect, it } from 'vitest';

import { chunkBuffer } from './chunk.js';
import { pageCodec } from './page-codec.js';

const SEEDED = { seed: 20_260_102, numRuns: 400 };

/** Noise, under line pointers that may overlap, point anywhere, or be too many. */
const page = fc
  .record({
    seed: fc.string(),
    pointers: fc.option(
      fc.array(
        fc.tuple(
          fc.oneof(fc.nat(8200), fc.nat(32_767), fc.integer({ min: 8100, max: 8192 })),
          fc.nat(3),
          fc.oneof(fc.nat(40), fc.nat(32_767)),
        ),
        { maxLength: 530, size: 'max' },
      ),
      { freq: 20 },
    ),
    shortest: fc.constantFrom(0, 32),
    count: fc.constantFrom(1, 15, 17, 256, 257, 512, 530),
  })
  .map(({ seed, pointers, shortest, count }) => {
    const bytes = hash('shake128', seed, { outputLength: 8192, outputEncoding: 'buffer' });
    for (const [i, [offset, flags, length]] of (pointers ?? []).slice(0, count).entries()) {
      bytes.writeUInt32LE(
        (offset | (flags << 15) | (Math.max(shortest, length) << 17)) >>> 0,
        24 + 4 * i,
      );
      bytes.writeUInt16LE(28 + 4 * i, 12);
    }
    return bytes;
  });

function packed(plain: Buffer) {
  const room = Buffer.alloc(3 * plain.length);
  return room.subarray(0, pageCodec.compress(plain, room));
}

it('gives any bytes back exactly', () => {
  const into = chunkBuffer();
  fc.assert(
    fc.property(fc.array(page, { minLength: 1, maxLength: 3 }), (pages) => {
      const plain = Buffer.concat(pages);
      expect(
        into
          .subarray(0, pageCodec.decompress(packed(plain), into, plain.length) ?? 0)
          .equals(plain),
      ).toBe(true);
    }),
    SEEDED,
  );
});

it('packs a full chunk of the fullest pages into far less than zstd does', () => {
  const plain = Buffer.alloc(2 ** 20);
  for (let at = 0, key = 0; at < plain.length; at += 8192) {
    plain.writeUInt16LE(24 + 4 * 408, at + 12);
    for (let i = 0; i < 408; i++) {
      plain.writeUInt32LE((8176 - 16 * i) | (1 << 15) | (16 << 17), at + 24 + 4 * i);
      plain.writeUInt32LE(key++, at + 8176 - 16 * i + 8);
    }
  }
  const into = chunkBuffer();
  expect(
    into.subarray(0, pageCodec.decompress(packed(plain), into, plain.length) ?? 0).equals(plain),
  ).toBe(true);
  expect(packed(plain).length).toBeLessThan(zstdCompressSync(plain).length / 4);
});

it('refuses columns that are not as long as the pages call for', () => {
  const plain = Buffer.alloc(8192);
  plain.writeUInt16LE(28, 12);
  plain.writeUInt32LE(32 << 17, 24);
  for (const extra of [0, 31, 33, 3 * 2 ** 20]) {
    const forged = Buffer.concat([
      Buffer.alloc(4),
      zstdCompressSync(Buffer.concat([plain], 8192 + extra)),
    ]);
    forged.writeUInt32LE(8192 + extra);
    expect(pageCodec.decompress(forged, chunkBuffer(), 8192)).toBeUndefined();
  }
});
