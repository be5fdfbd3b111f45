import { crc32c } from '@node-rs/crc32';
import fc from 'fast-check';
import { expect, it } from 'vitest';

import { WalReader, extentOf } from './wal-reader.js';

const PAGE = 8192;
const SEGMENT = 4 * PAGE;

/** Lays records out as the server does, in small segments numbered from 1. */
class Wal {
  readonly bytes = Buffer.alloc(40 * SEGMENT);
  readonly starts: bigint[] = [];
  at = SEGMENT;
  private flags = 0;

  add(size: number, info = 0) {
    const start = this.enterPage(0);
    const record = Buffer.alloc(size, 'payload');
    record.writeUInt32LE(size, 0);
    record.writeBigUInt64LE(this.starts.at(-1) ?? 0n, 8);
    record.writeUInt16LE(info, 16);
    record.writeUInt32LE(crc32c(record.subarray(0, 20), crc32c(record.subarray(24))), 20);

    for (let done = 0; done < size;) {
      this.enterPage(done === 0 ? 0 : size - done);
      const length = record.copy(this.bytes, this.at, done, done + PAGE - (this.at % PAGE));
      done += length;
      this.at += (length + 7) & ~7;
    }
    this.starts.push(BigInt(start));
    return this;
  }

  switch() {
    this.add(24, 0x40).at = Math.ceil(this.at / SEGMENT) * SEGMENT;
    return this;
  }

  /** Loses everything from `at` on in a crash, and so the record that crosses it. */
  crashAt(at: number) {
    this.bytes.fill(0, at);
    this.starts.pop();
    this.at = at;
    this.flags = 0x8;
    return this;
  }

  segment(number: number) {
    return this.bytes.subarray(number * SEGMENT, (number + 1) * SEGMENT);
  }

  read(from = 1) {
    const reader = new WalReader(SEGMENT);
    const found = [];
    for (let number = from; number < 40; number++) {
      for (const { lsn } of reader.read(this.segment(number), number)) found.push(lsn);
    }
    return found;
  }

  private enterPage(continued: number) {
    if (this.at % PAGE !== 0) return this.at;
    const long = this.at % SEGMENT === 0;
    this.bytes.writeUInt16LE(0xd116, this.at);
    this.bytes.writeUInt16LE(this.flags | (continued ? 1 : 0) | (long ? 2 : 0), this.at + 2);
    this.bytes.writeBigUInt64LE(BigInt(this.at), this.at + 8);
    this.bytes.writeUInt32LE(continued, this.at + 16);
    this.flags = 0;
    return (this.at += long ? 40 : 24);
  }
}

const size = fc.oneof(
  fc.integer({ min: 24, max: 200 }),
  fc.integer({ min: PAGE - 80, max: PAGE }),
  fc.integer({ min: 24, max: 2 * SEGMENT }),
);
const written = fc
  .array(fc.option(size, { freq: 8 }), { minLength: 1, maxLength: 12 })
  .map((sizes) => {
    return sizes.reduce((wal, next) => (next === null ? wal.switch() : wal.add(next)), new Wal());
  });

it('finds every record, from whichever segment it begins with', () => {
  fc.assert(
    fc.property(written, (wal) => {
      for (let from = 1; from * SEGMENT < wal.at; from++) {
        expect(wal.read(from)).toEqual(wal.starts.filter((lsn) => lsn >= from * SEGMENT));
      }
    }),
    { seed: 5, numRuns: 200 },
  );
});

it('ends before a record with a flipped byte, and at a page with an old address', () => {
  const wal = new Wal().add(100).add(PAGE).add(100);
  for (const at of [Number(wal.starts[1]) + 50, SEGMENT + PAGE + 9]) {
    wal.bytes[at] ^= 1;
    expect(wal.read()).toEqual(wal.starts.slice(0, 1));
    wal.bytes[at] ^= 1;
  }
});

it('passes over a record that a crash cut at a segment boundary and the server overwrote', () => {
  const wal = new Wal()
    .add(100)
    .add(2 * SEGMENT)
    .crashAt(3 * SEGMENT)
    .add(50)
    .add(60);
  expect(wal.read()).toEqual(wal.starts);
  expect(wal.read(2)).toEqual(wal.starts.slice(1));
});

it('ignores the rest of a switched segment, also when the switch spills into the next', () => {
  const wal = new Wal()
    .add(SEGMENT - 40 - 3 * 24 - 8)
    .switch()
    .add(100)
    .switch();
  wal.bytes.fill(0xff, 3 * SEGMENT + 1000, 4 * SEGMENT);
  wal.add(100);

  expect(wal.starts[1]).toBe(BigInt(2 * SEGMENT - 8));
  expect(wal.read()).toEqual(wal.starts);
  expect(wal.read(2)).toEqual(wal.starts.slice(2));
  expect([3, 4].map((number) => extentOf(wal.segment(number)).finished)).toEqual([true, false]);
});
