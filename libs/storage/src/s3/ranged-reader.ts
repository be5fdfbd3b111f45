import type { GetObjectCommandOutput } from '@aws-sdk/client-s3';

import { MIB } from '#common/units';

import type { ObjectReader } from '../object-store.js';
import type { Bucket } from './bucket.js';
import { ignoring, incompleteReply } from './s3-errors.js';

const MAX_READ_AHEAD = 8 * MIB;

export async function bodyOf({ Body, ContentLength }: GetObjectCommandOutput): Promise<Buffer> {
  const bytes = await Body!.transformToByteArray();
  if (bytes.length !== (ContentLength ?? bytes.length)) throw incompleteReply('was cut short');
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

interface Range {
  readonly start: number;
  readonly bytes: Buffer;
  readonly endsObject: boolean;
}

/** Serves the reads of neighbouring chunks from one ranged request. */
export class RangedReader implements ObjectReader {
  private range: Range | undefined;

  constructor(
    private readonly bucket: Bucket,
    private readonly key: string,
  ) {}

  async read(offset: number, into: Uint8Array, until = 0): Promise<number> {
    if (into.length === 0) return 0;

    const end = offset + into.length;
    if (!this.range || !holds(this.range, offset, end)) {
      this.range = await this.fetch(
        offset,
        Math.max(end, Math.min(until, offset + MAX_READ_AHEAD)),
      );
    }
    return this.range.bytes.subarray(offset - this.range.start).copy(into);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.range = undefined;
  }

  private fetch(start: number, end: number): Promise<Range> {
    const { bucket, key } = this;
    return bucket.send(key, async (s3) => {
      const reply = await s3
        .getObject({ ...bucket.at(key), Range: `bytes=${start}-${end - 1}` })
        .catch(ignoring('NoSuchKey', 'InvalidRange'));
      if (!reply) return { start, bytes: Buffer.alloc(0), endsObject: true };

      const bytes = await bodyOf(reply);
      const [, first, size] = /^bytes (\d+)-\d+\/(\d+)$/.exec(reply.ContentRange ?? '') ?? [];
      if (Number(first) !== start || start + bytes.length !== Math.min(end, Number(size))) {
        throw incompleteReply('is not the range that was asked for');
      }
      return { start, bytes, endsObject: end >= Number(size) };
    });
  }
}

function holds({ start, bytes, endsObject }: Range, from: number, to: number): boolean {
  return from >= start && (endsObject || to <= start + bytes.length);
}
