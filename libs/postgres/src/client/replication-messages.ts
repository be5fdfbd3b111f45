import { PgmusterError } from '#common/errors';

import { fromPostgresEpoch, toMilliseconds, toPostgresEpoch } from '../wal/timestamp.js';

const WAL_DATA = 0x77;
const KEEPALIVE = 0x6b;
const STATUS = 0x72;
const WAL_HEADER_SIZE = 25;
const KEEPALIVE_SIZE = 18;

/** Positions are LSNs as numbers. `serverEnd` is how far the server has WAL to send. */
export type ReplicationMessage =
  | {
      readonly kind: 'wal';
      readonly position: number;
      readonly serverEnd: number;
      /** By the server's clock, in milliseconds since 1970. */
      readonly sentAt: number;
      readonly bytes: Buffer;
    }
  | { readonly kind: 'keepalive'; readonly serverEnd: number; readonly wantsReply: boolean };

/** The bytes of the result are those of the message. */
export function parseReplicationMessage(message: Buffer): ReplicationMessage {
  const positionAt = (at: number): number =>
    message.readUInt32BE(at) * 2 ** 32 + message.readUInt32BE(at + 4);
  if (message[0] === WAL_DATA && message.length >= WAL_HEADER_SIZE) {
    return {
      kind: 'wal',
      position: positionAt(1),
      serverEnd: positionAt(9),
      sentAt: toMilliseconds(fromPostgresEpoch(message.readBigInt64BE(17))),
      bytes: message.subarray(WAL_HEADER_SIZE),
    };
  }
  if (message[0] === KEEPALIVE && message.length >= KEEPALIVE_SIZE) {
    return { kind: 'keepalive', serverEnd: positionAt(1), wantsReply: message[17] !== 0 };
  }
  throw brokenStream('a message is of no known kind');
}

/** A status has a position for each, in this order. A claim includes those before it. */
const CLAIMS = ['written', 'flushed', 'applied'] as const;
export type Claim = (typeof CLAIMS)[number];

/** Even "written" is only said of stored WAL, since `synchronous_commit = remote_write` goes by that. */
export function statusMessage(stored: number, claim: Claim, wantsReply: boolean): Buffer {
  const message = Buffer.alloc(34);
  message[0] = STATUS;
  for (let index = 0; index <= CLAIMS.indexOf(claim); index++) {
    message.writeBigUInt64BE(BigInt(stored), 1 + 8 * index);
  }
  message.writeBigInt64BE(toPostgresEpoch(BigInt(Date.now()) * 1000n), 25);
  message[33] = Number(wantsReply);
  return message;
}

export function brokenStream(problem: string): PgmusterError {
  return new PgmusterError('SESSION_LOST', `the stream of WAL has broken off: ${problem}`, {
    hint: "If it goes on, see the server's log.",
  });
}
