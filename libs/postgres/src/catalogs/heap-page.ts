import { PAGE_SIZE } from '../cluster/data-directory.js';

const PAGE_HEADER_SIZE = 24;
const IN_USE = 1;

export const TUPLE_HEADER_SIZE = 23;

/** The tuples of a heap page by their line numbers. A torn page yields those that lie within it. */
export function itemsOf(page: Buffer): Map<number, Buffer> {
  const items = new Map<number, Buffer>();
  const lower = Math.min(page.readUInt16LE(12), PAGE_SIZE);
  for (let at = PAGE_HEADER_SIZE, line = 1; at + 4 <= lower; at += 4, line++) {
    const pointer = page.readUInt32LE(at);
    const offset = pointer & 0x7fff;
    const length = pointer >>> 17;
    const isWhole = length > TUPLE_HEADER_SIZE && offset + length <= PAGE_SIZE;
    if (((pointer >> 15) & 3) === IN_USE && isWhole) {
      items.set(line, page.subarray(offset, offset + length));
    }
  }
  return items;
}
