import { Readable } from 'node:stream';

import { expect, it } from 'vitest';

import { parseFileList } from './file-list.js';
import { endsWithStrayMarker, readPageRecords } from './page-records.js';

function header(block: number, holeOffset = 0, holeLength = 0, end = 0) {
  const bytes = Buffer.alloc(12, 0xee);
  bytes.writeUInt32LE(block, 0);
  bytes.writeUInt16LE(holeOffset, 4);
  bytes.writeUInt16LE(holeLength, 6);
  bytes[8] = end;
  return bytes;
}

const marker = (pages: number) => header(pages + 1, 0xeeee, 0xeeee, 1);
const PAGE = [header(3, 100, 8000), Buffer.alloc(100, 1), Buffer.alloc(92, 2)];
const FILLED = { block: 3, page: Buffer.concat([PAGE[1], Buffer.alloc(8000), PAGE[2]]) };

/** In parts that cut through headers and pages. */
function read(parts: Buffer[], hasMarker: boolean) {
  const bytes = Buffer.concat(parts);
  const cut = Array.from({ length: Math.ceil(bytes.length / 7) }, (_, i) =>
    bytes.subarray(i * 7, i * 7 + 7),
  );
  return Array.fromAsync(readPageRecords(Readable.from(cut), hasMarker, 'file'));
}

it("fills the hole, and takes an INCR's length from its marker", async () => {
  expect(await read(PAGE, false)).toEqual([FILLED]);
  expect(await read([...PAGE, marker(9)], true)).toEqual([FILLED, { pageCount: 9 }]);
  expect(await read([marker(0)], true)).toEqual([{ pageCount: 0 }]);
});

it.each([1, 4096, 8185])('drops a partial last page of %i bytes', async (length) => {
  const partial = [header(4), Buffer.alloc(length, 5)];
  expect(await read([...PAGE, ...partial], false)).toEqual([FILLED]);
  expect(await read([...PAGE, ...partial, marker(4)], true)).toEqual([FILLED, { pageCount: 4 }]);
});

it.each([
  ['a missing marker', PAGE, true],
  ['a cut page', [PAGE[0], PAGE[1]], false],
  ['a hole beyond the page', [header(0, 8000, 8000), Buffer.alloc(9000)], false],
  ['a block beyond the file', [header(2 ** 31), Buffer.alloc(8192)], false],
  ['a huge length', [marker(2 ** 31)], true],
])('refuses %s', async (_, parts, hasMarker) => {
  await expect(read(parts, hasMarker)).rejects.toMatchObject({ code: 'CORRUPT_DATA' });
});

it('tells the stray marker of a file of less than a page from data', () => {
  expect(
    [marker(0), Buffer.concat([Buffer.alloc(500), marker(0)])].map(endsWithStrayMarker),
  ).toEqual([true, true]);
  expect(
    [Buffer.alloc(0), Buffer.alloc(8192), Buffer.concat([Buffer.alloc(8192), marker(0)])].map(
      endsWithStrayMarker,
    ),
  ).toEqual([false, false, false]);
});

it('reads a list from the right, so that names may hold spaces', () => {
  expect(
    parseFileList('my f 1 file f 18446744073709551615 0 0640 2026-01-02 03:04:05\n', 'list'),
  ).toEqual([
    {
      path: 'my f 1 file',
      type: 'f',
      stored: undefined,
      mode: 0o640,
      mtime: Date.UTC(2026, 0, 2, 3, 4, 5),
    },
  ]);
});
