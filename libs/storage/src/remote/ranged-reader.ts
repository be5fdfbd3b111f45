import { freeNow } from '#common/memory';
import { MIB } from '#common/units';

import type { ObjectReader } from '../object-store.js';

const MAX_READ_AHEAD = 8 * MIB;

/** The bytes that a store has sent for one ranged request. */
export interface Range {
  readonly start: number;
  readonly bytes: Buffer;
  readonly endsObject: boolean;
}

/** What an absent object gives, and a range beyond an object's end. */
export function emptyRange(start: number): Range {
  return { start, bytes: Buffer.alloc(0), endsObject: true };
}

/** A reply as a range. Undefined unless its Content-Range and its length are what was asked for. */
export function rangeOf(
  start: number,
  end: number,
  contentRange: string | undefined,
  bytes: Buffer,
): Range | undefined {
  const [, first, size] = /^bytes (\d+)-\d+\/(\d+)$/.exec(contentRange ?? '') ?? [];
  const isRight = Number(first) === start && start + bytes.length === Math.min(end, Number(size));
  return isRight ? { start, bytes, endsObject: end >= Number(size) } : undefined;
}

/** Serves the reads of neighbouring chunks from one ranged request. */
export class RangedReader implements ObjectReader {
  private range: Range | undefined;

  constructor(private readonly fetch: (start: number, end: number) => Promise<Range>) {}

  async read(offset: number, into: Uint8Array, until = 0): Promise<number> {
    if (into.length === 0) return 0;

    const end = offset + into.length;
    if (!this.range || !holds(this.range, offset, end)) {
      const further = Math.min(until, offset + MAX_READ_AHEAD);
      this.range = await this.fetch(offset, Math.max(end, further));
    }
    return this.range.bytes.subarray(offset - this.range.start).copy(into);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (this.range) freeNow(this.range.bytes);
    this.range = undefined;
  }
}

function holds({ start, bytes, endsObject }: Range, from: number, to: number): boolean {
  return from >= start && (endsObject || to <= start + bytes.length);
}
