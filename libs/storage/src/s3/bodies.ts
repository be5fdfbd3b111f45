import type { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';

import type { GetObjectCommandOutput } from '@aws-sdk/client-s3';

import { SECOND } from '#common/units';

import { incompleteReply } from '../remote/failures.js';

/** A connection on which nothing moves for this long has stalled. */
export const STALL_LIMIT = 30 * SECOND;

/** In memory of its own, which can be handed to another thread. */
export async function bodyOf({ Body, ContentLength }: GetObjectCommandOutput): Promise<Buffer> {
  const stream = Body as Readable;
  const stall = setTimeout(() => stream.destroy(incompleteReply('has stalled')), STALL_LIMIT);
  try {
    const pieces: Buffer[] = [];
    const whole = ContentLength === undefined ? undefined : Buffer.allocUnsafeSlow(ContentLength);
    let length = 0;
    // TLS hands a body over 16 kB at a time, and a promise for each piece would cost more than its copy.
    stream.on('data', (piece: Buffer) => {
      stall.refresh();
      if (whole) piece.copy(whole, length);
      else pieces.push(piece);
      length += piece.length;
    });
    await finished(stream);
    if (length !== (ContentLength ?? length)) throw incompleteReply('was cut short');
    return whole ?? Buffer.concat(pieces);
  } finally {
    clearTimeout(stall);
  }
}
