import type { BlobDownloadResponseParsed } from '@azure/storage-blob';

import type { ObjectReader } from '../object-store.js';
import { incompleteReply } from '../remote/failures.js';
import { sizeClass } from '../remote/pace.js';
import { RangedReader, emptyRange, rangeOf, type Range } from '../remote/ranged-reader.js';
import { ignoring } from './azure-errors.js';
import type { Container, Request } from './container.js';

/** The transport has read the body into one buffer, which is passed on without a copy. */
export async function bodyOf({ readableStreamBody }: BlobDownloadResponseParsed): Promise<Buffer> {
  const pieces = await Array.fromAsync(readableStreamBody as AsyncIterable<Buffer>);
  return pieces.length === 1 ? pieces[0]! : Buffer.concat(pieces);
}

export function openBlobReader(container: Container, key: string): ObjectReader {
  return new RangedReader((start, end) => {
    const request: Request<Range> = async ({ blob, abortSignal }) => {
      const reply = await blob
        .download(start, end - start, { abortSignal, maxRetryRequests: 0 })
        .catch(ignoring('BlobNotFound', 'InvalidRange'));
      if (!reply) return emptyRange(start);

      const range = rangeOf(start, end, reply.contentRange, await bodyOf(reply));
      if (!range) throw incompleteReply('is not the range that was asked for');
      return range;
    };
    return container.send(key, request, `range ${sizeClass(end - start)}`);
  });
}
