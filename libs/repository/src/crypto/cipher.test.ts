import { describe, expect, it } from 'vitest';

import { chunkBuffer, decodeChunk, encodeChunk } from '../packs/chunk.js';
import { newCipher } from './wrapped-key.js';

describe('an encrypted chunk', () => {
  const plain = Buffer.from('the same page '.repeat(100));
  const place = { key: 'backups/a/1.pack', offset: 4096, cipher: newCipher() };
  const sealed = () => encodeChunk(plain, chunkBuffer(), false, place);

  it('opens in its place', () => {
    expect(decodeChunk(sealed(), chunkBuffer(), place)).toEqual(plain);
  });

  it('shares neither bytes nor checksum with another of the same content', () => {
    const [a, b] = [sealed(), sealed()];
    expect(a.includes('the same page')).toBe(false);
    for (const at of [0, 24, a.length - 28, a.length - 8]) {
      expect(a.subarray(at, at + 8)).not.toEqual(b.subarray(at, at + 8));
    }
  });

  it.each([
    ['at another offset', { offset: 0 }],
    ['in another object', { key: 'backups/b/1.pack' }],
    ['in another repository', { cipher: newCipher() }],
    ['without a key', { cipher: undefined }],
  ])('does not open %s', (_, change) => {
    expect(() => decodeChunk(sealed(), chunkBuffer(), { ...place, ...change })).toThrow(
      expect.objectContaining({ code: 'CORRUPT_DATA' }),
    );
  });

  it('cannot be replaced by a plain one', () => {
    const forged = encodeChunk(plain, chunkBuffer(), false, { ...place, cipher: undefined });
    expect(() => decodeChunk(forged, chunkBuffer(), place)).toThrow(/is not encrypted/);
  });
});
