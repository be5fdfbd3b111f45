import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { expect, it } from 'vitest';

import { segmentName } from '#postgres/wal/wal-name';
import { scratchDirectory } from '#repository/testing/scratch';

import { writtenIn } from './written-wal.js';

const SIZE = 2 ** 20;

it('passes over the segments that the server has renamed for future use', async () => {
  const folder = scratchDirectory();
  const put = (number: number, was: { timeline: number; number: number }) => {
    const bytes = Buffer.alloc(SIZE);
    bytes.writeUInt16LE(0xd116, 0);
    bytes.writeUInt16LE(2, 2);
    bytes.writeUInt32LE(was.timeline, 4);
    bytes.writeBigUInt64LE(BigInt(was.number * SIZE), 8);
    bytes.writeBigUInt64LE(7n, 24);
    const name = segmentName({ timeline: 2, number }, SIZE);
    writeFileSync(join(folder, name), bytes);
    return name;
  };
  const written = [put(5, { timeline: 1, number: 5 }), put(6, { timeline: 2, number: 6 })];
  put(7, { timeline: 1, number: 7 });
  put(8, { timeline: 2, number: 4 });

  const found = await writtenIn({ systemIdentifier: 7n, walSegmentSize: SIZE }, folder);
  expect(found.map(({ name }) => name)).toEqual(written);
});
