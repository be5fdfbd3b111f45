import { createRequire } from 'node:module';

import type * as Library from '@node-rs/crc32';

const POLYNOMIAL = 0x82f63b78;

let library: typeof Library | undefined;

/** Bit by bit, for pg_control's few hundred bytes: loading the library is a tenth of the time that "show" takes. */
export function smallCrc32c(bytes: Uint8Array, initial = 0): number {
  let crc = ~initial;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? POLYNOMIAL : 0);
  }
  return ~crc >>> 0;
}

/** The library is loaded when first needed. */
export function crc32c(bytes: Uint8Array, initial?: number): number {
  library ??= createRequire(import.meta.url)('@node-rs/crc32') as typeof Library;
  return library.crc32c(bytes, initial);
}

/** Up to this length, a call into the library costs more than the sum itself. */
const SHORT = 512;

/** Eight tables, each for a byte that is followed by one more byte of zeros than the last. */
let tables: Int32Array | undefined;

function makeTables(): Int32Array {
  const made = new Int32Array(8 * 256);
  for (let byte = 0; byte < 256; byte++) made[byte] = ~smallCrc32c(Uint8Array.of(byte), 0xffffffff);
  for (let at = 256; at < made.length; at++) {
    made[at] = (made[at - 256]! >>> 8) ^ made[made[at - 256]! & 0xff]!;
  }
  return made;
}

/** The same as `crc32c` of that part, and several times as fast for one as short as most WAL records. */
export function crc32cOfRange(bytes: Uint8Array, start: number, end: number, initial = 0): number {
  if (end - start > SHORT) return crc32c(bytes.subarray(start, end), initial);

  const t = (tables ??= makeTables());
  let crc = ~initial;
  let at = start;
  for (; at + 8 <= end; at += 8) {
    crc =
      t[0x700 | ((crc ^ bytes[at]!) & 0xff)]! ^
      t[0x600 | (((crc >>> 8) ^ bytes[at + 1]!) & 0xff)]! ^
      t[0x500 | (((crc >>> 16) ^ bytes[at + 2]!) & 0xff)]! ^
      t[0x400 | ((crc >>> 24) ^ bytes[at + 3]!)]! ^
      t[0x300 | bytes[at + 4]!]! ^
      t[0x200 | bytes[at + 5]!]! ^
      t[0x100 | bytes[at + 6]!]! ^
      t[bytes[at + 7]!]!;
  }
  for (; at < end; at++) crc = (crc >>> 8) ^ t[(crc ^ bytes[at]!) & 0xff]!;
  return ~crc >>> 0;
}
