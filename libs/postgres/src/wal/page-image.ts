import { zstdDecompressSync } from 'node:zlib';

import { PAGE_SIZE } from '../cluster/data-directory.js';

export type ImageCodec = 'none' | 'pglz' | 'lz4' | 'zstd';

/** A whole page in a WAL record, without the hole between its line pointers and its items. */
export interface PageImage {
  readonly bytes: Buffer;
  readonly codec: ImageCodec;
  readonly holeOffset: number;
  readonly holeLength: number;
}

/** Throws a RangeError if the image does not make a page. */
export function pageOf({ bytes, codec, holeOffset, holeLength }: PageImage): Buffer {
  const length = PAGE_SIZE - holeLength;
  const plain = DECODERS[codec](bytes, length);
  if (plain.length !== length || holeOffset > length) throw new RangeError('it is no page');

  const page = Buffer.alloc(PAGE_SIZE);
  plain.copy(page, 0, 0, holeOffset);
  plain.copy(page, holeOffset + holeLength, holeOffset);
  return page;
}

const DECODERS: Readonly<Record<ImageCodec, (input: Buffer, length: number) => Buffer>> = {
  none: (input) => input,
  pglz: decodePglz,
  lz4: decodeLz4,
  zstd: (input) => zstdDecompressSync(input, { maxOutputLength: PAGE_SIZE }),
};

/** Appends `count` bytes from `distance` back, which may overlap what is appended. Returns the new end. */
function repeat(output: Buffer, end: number, distance: number, count: number): number {
  if (distance === 0 || distance > end || end + count > output.length) {
    throw new RangeError('a match lies outside the page');
  }
  for (let at = end; at < end + count; at++) output[at] = output[at - distance]!;
  return end + count;
}

/** Each control byte says, bit by bit, whether the next eight items are literals or matches. */
function decodePglz(input: Buffer, length: number): Buffer {
  const output = Buffer.alloc(length);
  let end = 0;
  for (let at = 0; at < input.length;) {
    const control = input.readUInt8(at++);
    for (let bit = 0; bit < 8 && at < input.length; bit++) {
      const first = input.readUInt8(at++);
      if (control & (1 << bit)) {
        const distance = ((first & 0xf0) << 4) | input.readUInt8(at++);
        const count = (first & 0x0f) + 3;
        end = repeat(output, end, distance, count === 18 ? count + input.readUInt8(at++) : count);
      } else end = output.writeUInt8(first, end);
    }
  }
  return output.subarray(0, end);
}

/** LZ4's block format: runs of literals, each but the last followed by a match. */
function decodeLz4(input: Buffer, length: number): Buffer {
  const output = Buffer.alloc(length);
  let end = 0;
  let at = 0;
  const extended = (nibble: number): number => {
    let count = nibble;
    for (let more = nibble === 15; more; more = input[at++] === 255) count += input.readUInt8(at);
    return count;
  };

  while (at < input.length) {
    const token = input.readUInt8(at++);
    const literals = extended(token >> 4);
    end += input.copy(output, end, at, at + literals);
    at += literals;
    if (at >= input.length) break;

    const distance = input.readUInt16LE(at);
    at += 2;
    end = repeat(output, end, distance, extended(token & 0x0f) + 4);
  }
  return output.subarray(0, end);
}
