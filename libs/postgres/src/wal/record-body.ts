import { corruptData, type PgmusterError } from '#common/errors';

import { PAGE_SIZE } from '../cluster/data-directory.js';
import { formatLsn, type Lsn } from './lsn.js';
import type { ImageCodec, PageImage } from './page-image.js';

export const RECORD_HEADER_SIZE = 24;

export interface WalRecord {
  readonly lsn: Lsn;
  readonly end: Lsn;
  /** The same two as numbers, for loops over every record. */
  readonly position: number;
  readonly endPosition: number;
  /** The header and everything after it, without page headers. */
  readonly bytes: Buffer;
}

const MAX_BLOCK_ID = 32;
const TOP_XID = 252;
const ORIGIN = 253;
const LONG_DATA = 254;
const SHORT_DATA = 255;

const FORK_MASK = 0x0f;
const HAS_IMAGE = 0x10;
const SAME_RELATION = 0x80;
const HAS_HOLE = 0x01;

/** A page that a record changes. */
export interface BlockRef {
  readonly id: number;
  /** 0 is the main fork. */
  readonly fork: number;
  /** 0 for the catalogs that all databases share. */
  readonly database: number;
  /** The number that names the relation's files. */
  readonly filenode: number;
  readonly block: number;
  readonly image: PageImage | undefined;
  readonly data: Buffer;
}

export interface RecordBody {
  readonly blocks: readonly BlockRef[];
  readonly data: Buffer;
}

function codecOf(flags: number, majorVersion: number): ImageCodec {
  if (majorVersion < 15) return flags & 0x02 ? 'pglz' : 'none';
  return flags & 0x04 ? 'pglz' : flags & 0x08 ? 'lz4' : flags & 0x10 ? 'zstd' : 'none';
}

/**
 * Where a record names the relation of its first block, as tablespace, database and filenode. 0 if
 * it has no block. All blocks of a record are of one relation.
 */
export function relationOffset(bytes: Buffer, majorVersion: number): number {
  const at = RECORD_HEADER_SIZE;
  if (bytes.length < at + 20 || bytes[at]! > MAX_BLOCK_ID) return 0;
  if (!(bytes[at + 1]! & HAS_IMAGE)) return at + 4;

  const flags = bytes[at + 8]!;
  return at + (flags & HAS_HOLE && codecOf(flags, majorVersion) !== 'none' ? 11 : 9);
}

/** Walks the headers that follow a record's own, and returns the length of its main data, which lies last. */
export function mainDataLength(bytes: Buffer, majorVersion: number): number {
  let payload = 0;
  for (let at = RECORD_HEADER_SIZE; at + payload < bytes.length;) {
    const id = bytes[at]!;
    if (id === SHORT_DATA) return bytes.readUInt8(at + 1);
    if (id === LONG_DATA) return bytes.readUInt32LE(at + 1);
    if (id > MAX_BLOCK_ID) {
      at += id === ORIGIN ? 3 : 5;
      continue;
    }

    const flags = bytes[at + 1]!;
    payload += bytes.readUInt16LE(at + 2);
    at += 4;
    if (flags & HAS_IMAGE) {
      payload += bytes.readUInt16LE(at);
      const image = bytes[at + 4]!;
      at += image & HAS_HOLE && codecOf(image, majorVersion) !== 'none' ? 7 : 5;
    }
    at += flags & SAME_RELATION ? 4 : 16;
  }
  return 0;
}

/** Lets `read` take a record apart, and reports a record that it cannot as damaged. */
export function readBody<T>(
  record: Pick<WalRecord, 'lsn' | 'bytes'>,
  majorVersion: number,
  read: (body: RecordBody) => T,
): T {
  try {
    return read(bodyOf(record.bytes, majorVersion));
  } catch {
    throw malformedRecord(record.lsn);
  }
}

/** For a record that passes its checksum, and yet is too short for its fields or has one out of range. */
export function malformedRecord(at: Lsn): PgmusterError {
  const lsn = formatLsn(at);
  return corruptData(`the WAL record at ${lsn} is not what its kind must be`, { lsn });
}

function bodyOf(bytes: Buffer, majorVersion: number): RecordBody {
  const dataStart = bytes.length - mainDataLength(bytes, majorVersion);
  const headers: Array<Omit<BlockRef, 'image' | 'data'> & { parts: Parts }> = [];
  let payload = 0;

  for (let at = RECORD_HEADER_SIZE; at + payload < dataStart && bytes[at]! < TOP_XID;) {
    const id = bytes.readUInt8(at);
    const flags = bytes.readUInt8(at + 1);
    const parts: Parts = { dataLength: bytes.readUInt16LE(at + 2), imageLength: 0 };
    at += 4;

    if (flags & HAS_IMAGE) {
      const imageFlags = bytes.readUInt8(at + 4);
      const codec = codecOf(imageFlags, majorVersion);
      const statesHole = Boolean(imageFlags & HAS_HOLE) && codec !== 'none';
      parts.imageLength = bytes.readUInt16LE(at);
      const plainHole = codec === 'none' ? PAGE_SIZE - parts.imageLength : 0;
      const holeLength = statesHole ? bytes.readUInt16LE(at + 5) : plainHole;
      parts.image = { codec, holeOffset: bytes.readUInt16LE(at + 2), holeLength };
      at += statesHole ? 7 : 5;
    }

    const { database, filenode } =
      flags & SAME_RELATION
        ? headers.at(-1)!
        : { database: bytes.readUInt32LE(at + 4), filenode: bytes.readUInt32LE(at + 8) };
    if (!(flags & SAME_RELATION)) at += 12;

    const block = bytes.readUInt32LE(at);
    at += 4;
    headers.push({ id, fork: flags & FORK_MASK, database, filenode, block, parts });
    payload += parts.imageLength + parts.dataLength;
  }

  let at = dataStart - payload;
  if (at < RECORD_HEADER_SIZE) throw new RangeError('its parts are longer than it');
  const take = (length: number): Buffer => bytes.subarray(at, (at += length));
  const blocks = headers.map(({ parts, ...header }) => ({
    ...header,
    image: parts.image && { ...parts.image, bytes: take(parts.imageLength) },
    data: take(parts.dataLength),
  }));
  return { blocks, data: bytes.subarray(dataStart) };
}

interface Parts {
  dataLength: number;
  imageLength: number;
  image?: Omit<PageImage, 'bytes'>;
}
