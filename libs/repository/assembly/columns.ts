// AssemblyScript, compiled to WebAssembly SIMD. A reversible rearrangement of PostgreSQL pages, after
// which zstd has far less to do. docs/format.md defines it.
//
// Any bytes come back exactly: the header decides and is never changed, each line pointer
// is changed by a bijection, and heads are put back in the opposite order to that in which they left.

const PAGE_SIZE: usize = 8192;
const HEADER_SIZE: usize = 24;
const MAX_ITEMS: usize = 512;

/** The addresses of the heads of a page's items. */
const HEADS = memory.data(<i32>MAX_ITEMS * 4, 16);
/** 16 bytes of each head, as rows and as columns. */
const ROWS = memory.data(<i32>MAX_ITEMS * 16, 16);
const COLUMNS = memory.data(<i32>MAX_ITEMS * 16, 16);
const SQUARES = memory.data(512, 16);

/** How many bytes of each item `findHeads` takes: 16 or 32. */
let headSize: usize = 0;

/** The end of the page's line pointers, or their start if it is not to be touched. */
function endOfPointers(page: usize): usize {
  const lower = <usize>load<u16>(page, 12);
  const isSound = lower >= HEADER_SIZE && lower <= HEADER_SIZE + 4 * MAX_ITEMS && (lower & 3) === 0;
  return page + (isSound ? lower : HEADER_SIZE);
}

/** An item mostly lies just below the one before, so its offset is stored as the difference from that. */
function recodePointers(page: usize, forwards: bool): void {
  let above = <u32>PAGE_SIZE;
  for (let at = page + HEADER_SIZE, end = endOfPointers(page); at < end; at += 4) {
    const pointer = load<u32>(at);
    const length = pointer >> 17;
    if (length === 0) continue;

    const guess = above - ((length + 7) & ~7);
    const offset = (forwards ? pointer - guess : pointer + guess) & 0x7fff;
    store<u32>(at, (pointer & ~0x7fff) | offset);
    above = forwards ? pointer & 0x7fff : offset;
  }
}

function findHeads(page: usize): usize {
  const end = endOfPointers(page);
  headSize = end - page <= HEADER_SIZE + 2 * MAX_ITEMS ? 32 : 16;
  for (let at = page + HEADER_SIZE; at < end; at += 4) {
    if ((load<u32>(at) >> 17) - 1 < 31) headSize = 16;
  }

  let count: usize = 0;
  for (let at = page + HEADER_SIZE; at < end; at += 4) {
    const head = page + (load<u32>(at) & 0x7fff);
    if (load<u32>(at) >> 17 !== 0 && head >= end && head + headSize <= page + PAGE_SIZE) {
      store<u32>(HEADS + 4 * count++, head);
    }
  }
  return count;
}

function interleave(from: usize, fromStep: usize, to: usize, toStep: usize): void {
  for (let i: usize = 0; i < 8; i++) {
    const a = v128.load(from + i * fromStep);
    const b = v128.load(from + (i + 8) * fromStep);
    v128.store(
      to + 2 * i * toStep,
      i8x16.shuffle(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23),
    );
    v128.store(
      to + (2 * i + 1) * toStep,
      i8x16.shuffle(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31),
    );
  }
}

/** Of 16 by 16 bytes. */
function transpose(from: usize, fromStep: usize, to: usize, toStep: usize): void {
  inline.always(interleave(from, fromStep, SQUARES, 16));
  inline.always(interleave(SQUARES, 16, SQUARES + 256, 16));
  inline.always(interleave(SQUARES + 256, 16, SQUARES, 16));
  inline.always(interleave(SQUARES, 16, to, toStep));
}

/** Copies up to 15 bytes too many. */
function copy(to: usize, from: usize, length: usize): void {
  for (let at: usize = 0; at < length; at += 16) v128.store(to + at, v128.load(from + at));
}

/** Moves the items' heads out of the pages and after them, by columns. Returns the new length: at most twice the old. */
export function gather(pages: usize, length: usize): usize {
  let side = pages + length;
  for (let page = pages; page < pages + length; page += PAGE_SIZE) {
    const count = findHeads(page);

    for (let part: usize = 0; part < headSize && count > 0; part += 16) {
      let before = i8x16.splat(0);
      for (let i: usize = 0; i < count; i++) {
        const at = <usize>load<u32>(HEADS + 4 * i) + part;
        const row = v128.load(at);
        v128.store(at, i8x16.splat(0));
        v128.store(ROWS + 16 * i, i8x16.sub(row, before));
        before = row;
      }
      for (let i: usize = 0; i < count; i += 16) {
        transpose(ROWS + 16 * i, 16, COLUMNS + i, MAX_ITEMS);
      }
      for (let column: usize = 0; column < 16; column++, side += count) {
        copy(side, COLUMNS + column * MAX_ITEMS, count);
      }
    }
    recodePointers(page, true);
  }
  return side - pages;
}

/** Undoes `gather`. False unless the pages call for exactly the `gathered` length. */
export function scatter(pages: usize, length: usize, gathered: usize): bool {
  let side = pages + length;
  for (let page = pages; page < pages + length; page += PAGE_SIZE) {
    recodePointers(page, false);
    const count = findHeads(page);
    if (side + count * headSize > pages + gathered) return false;

    for (let part = headSize; part > 0 && count > 0;) {
      part -= 16;
      for (let column: usize = 0; column < 16; column++) {
        copy(COLUMNS + column * MAX_ITEMS, side + (part + column) * count, count);
      }
      for (let i: usize = 0; i < count; i += 16) {
        transpose(COLUMNS + i, MAX_ITEMS, ROWS + 16 * i, 16);
      }

      let row = i8x16.splat(0);
      for (let i: usize = 0; i < count; i++) row = i8x16.add(row, v128.load(ROWS + 16 * i));
      for (let i = count; i > 0;) {
        i--;
        v128.store(<usize>load<u32>(HEADS + 4 * i) + part, row);
        row = i8x16.sub(row, v128.load(ROWS + 16 * i));
      }
    }
    side += count * headSize;
  }
  return side === pages + gathered;
}
