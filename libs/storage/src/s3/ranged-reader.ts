import type { ObjectReader } from '../object-store.js';
import { incompleteReply } from '../remote/failures.js';
import { sizeClass } from '../remote/pace.js';
import { RangedReader, emptyRange, rangeOf, type Range } from '../remote/ranged-reader.js';
import { bodyOf } from './bodies.js';
import type { Bucket, Request } from './bucket.js';
import { ignoring } from './s3-errors.js';

export function openRangedReader(bucket: Bucket, key: string, VersionId?: string): ObjectReader {
  return new RangedReader((start, end) => {
    const request: Request<Range> = async (s3, options) => {
      const reply = await s3
        .getObject({ ...bucket.at(key), VersionId, Range: `bytes=${start}-${end - 1}` }, options)
        .catch(ignoring('NoSuchKey', 'NoSuchVersion', 'InvalidRange'));
      if (!reply) return emptyRange(start);

      const range = rangeOf(start, end, reply.ContentRange, await bodyOf(reply));
      if (!range) throw incompleteReply('is not the range that was asked for');
      return range;
    };
    return bucket.send(key, request, `range ${sizeClass(end - start)}`);
  });
}
