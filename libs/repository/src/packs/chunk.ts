import { PgmusterError, corruptData } from '#common/errors';
import { MIB } from '#common/units';

import { checksum } from '../checksum.js';
import { SEAL_SIZE, type Cipher } from '../crypto/cipher.js';
import { pageCodec } from './page-codec.js';
import { zstd } from './zstd.js';

/** The most plain bytes that one chunk holds. */
export const CHUNK_SIZE = MIB;

/** Checksum (8), magic (4), codec (1), cipher (1), zeros (2), payload length (4), plain length (4). */
export const CHUNK_HEADER_SIZE = 24;

/** Room for any chunk, and for zstd's worst case: with less, it compresses through a copy. */
export const CHUNK_CAPACITY = CHUNK_SIZE + 8192;

const MAGIC = 0x43_4d_47_50;
const CODEC_NONE = 0;
const CODEC_ZSTD = 1;
const CODEC_PAGES = 2;
const CIPHER_NONE = 0;
const CIPHER_AES_GCM = 1;

/** Where a chunk lies. An encrypted one opens nowhere else. */
export interface ChunkPlace {
  readonly key: string;
  readonly offset: number;
  /** The repository's, if it is encrypted. */
  readonly cipher: Cipher | undefined;
}

export function chunkBuffer(): Buffer {
  return Buffer.allocUnsafeSlow(CHUNK_CAPACITY);
}

/** Builds a chunk at the start of `into`. What zstd cannot shrink is stored as it is. */
export function encodeChunk(
  plain: Uint8Array,
  into: Buffer,
  compress: boolean | 'pages',
  place: ChunkPlace,
): Buffer {
  const room = into.subarray(CHUNK_HEADER_SIZE);
  const [codec, coder] = compress === 'pages' ? [CODEC_PAGES, pageCodec] : [CODEC_ZSTD, zstd()];
  const length = compress && plain.length > 64 ? coder.compress(plain, room) : undefined;
  const packed = length !== undefined && length < plain.length ? length : undefined;
  if (packed === undefined) room.set(plain);

  const used = packed === undefined ? CODEC_NONE : codec;
  return finishChunk(into, used, packed ?? plain.length, plain.length, place);
}

/** The same content for another place or key, at the start of `into`. It is not compressed again. */
export function resealChunk(chunk: Buffer, from: ChunkPlace, into: Buffer, to: ChunkPlace): Buffer {
  const length = payloadOf(chunk, from).copy(into, CHUNK_HEADER_SIZE);
  return finishChunk(into, chunk.readUInt8(12), length, plainLengthOf(chunk), to);
}

export function plainLengthOf(chunk: Buffer): number {
  return chunk.readUInt32LE(20);
}

/** Seals the payload that lies in `into`, and writes the header before it. */
function finishChunk(
  into: Buffer,
  codec: number,
  length: number,
  plainLength: number,
  place: ChunkPlace,
): Buffer {
  const { cipher } = place;
  const payloadLength = length + (cipher ? SEAL_SIZE : 0);
  const chunk = into.subarray(0, CHUNK_HEADER_SIZE + payloadLength);
  chunk.writeUInt32LE(MAGIC, 8);
  chunk.writeUInt32LE(codec, 12);
  chunk.writeUInt8(cipher ? CIPHER_AES_GCM : CIPHER_NONE, 13);
  chunk.writeUInt32LE(payloadLength, 16);
  chunk.writeUInt32LE(plainLength, 20);
  cipher?.seal(chunk.subarray(CHUNK_HEADER_SIZE), place.key, contextOf(chunk, place));

  // Over the encrypted bytes, so that it says nothing of the plain ones.
  chunk.writeBigUInt64LE(checksum(chunk.subarray(8)), 0);
  return chunk;
}

export function checksumOfChunk(chunk: Buffer): bigint {
  return chunk.readBigUInt64LE(0);
}

/** The whole length of the chunk that begins with `header`. */
export function chunkLength(header: Buffer, place: ChunkPlace): number {
  const plausible = header.length >= CHUNK_HEADER_SIZE && header.readUInt32LE(8) === MAGIC;
  const length = plausible ? CHUNK_HEADER_SIZE + header.readUInt32LE(16) : Infinity;
  if (length > CHUNK_CAPACITY) throw damagedChunk(place, 'has a damaged header');
  return length;
}

export function verifyChunk(chunk: Buffer, place: ChunkPlace): void {
  if (chunkLength(chunk, place) !== chunk.length) throw damagedChunk(place, 'is cut short');
  if (checksum(chunk.subarray(8)) !== checksumOfChunk(chunk)) {
    throw damagedChunk(place, 'fails its checksum');
  }
}

/** The plain bytes of a verified chunk, at the start of `into`. */
export function decodeChunk(chunk: Buffer, into: Buffer, place: ChunkPlace): Buffer {
  const payload = payloadOf(chunk, place);
  const codec = chunk.readUInt8(12);
  if (codec > CODEC_PAGES) {
    throw new PgmusterError('FORMAT_TOO_NEW', `"${place.key}" uses the unknown codec ${codec}`, {
      facts: { object: place.key, codec },
      hint: 'A newer pgmuster wrote this. Upgrade pgmuster on this host.',
    });
  }

  const expected = plainLengthOf(chunk);
  const length =
    codec === CODEC_NONE
      ? payload.copy(into)
      : (codec === CODEC_PAGES ? pageCodec : zstd()).decompress(payload, into, expected);
  if (length !== expected) throw damagedChunk(place, 'does not decompress');
  return into.subarray(0, length);
}

/** A verified chunk's payload, decrypted and proven to be the repository's if it is encrypted. */
export function payloadOf(chunk: Buffer, place: ChunkPlace): Buffer {
  const { cipher, key } = place;
  const stored = chunk.subarray(CHUNK_HEADER_SIZE);
  if (chunk.readUInt8(13) !== (cipher ? CIPHER_AES_GCM : CIPHER_NONE)) {
    throw damagedChunk(
      place,
      cipher ? 'is not encrypted' : 'is encrypted, and the repository is not',
    );
  }

  const payload = cipher ? cipher.open(stored, key, contextOf(chunk, place)) : stored;
  if (!payload) throw damagedChunk(place, 'was changed, or belongs elsewhere');
  return payload;
}

function contextOf(chunk: Buffer, { offset }: ChunkPlace): Buffer {
  const context = Buffer.concat([chunk.subarray(8, CHUNK_HEADER_SIZE)], 24);
  context.writeBigUInt64LE(BigInt(offset), 16);
  return context;
}

export function damagedChunk({ key, offset }: ChunkPlace, problem: string): PgmusterError {
  return corruptData(`the chunk at byte ${offset} of "${key}" ${problem}`, { object: key, offset });
}
