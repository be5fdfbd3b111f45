import type { Lsn } from './lsn.js';

export const WAL_PAGE_SIZE = 8192;
export const SHORT_HEADER_SIZE = 24;
export const LONG_HEADER_SIZE = 40;

const FIRST_IS_CONTINUATION = 0x1;
const LONG_HEADER = 0x2;
const MAGIC_OF_18 = 0xd118;

/** PostgreSQL 19 has dropped a flag, and given its bit to this one. */
function overwriteFlag(magic: number): number {
  return magic > MAGIC_OF_18 ? 0x4 : 0x8;
}

export interface WalPageHeader {
  readonly size: number;
  /** The LSN of the page's first byte. A recycled segment still holds its old addresses. */
  readonly address: Lsn;
  /** How many bytes of an earlier page's record remain, on this page and later ones. */
  readonly continued: number;
  /** The earlier page's last record was cut by a crash, and this page replaces its rest. */
  readonly overwritesContinuation: boolean;
}

export function readWalPageHeader(segment: Buffer, offset: number): WalPageHeader | undefined {
  const flags = segment.readUInt16LE(offset + 2);
  const isWal = segment[offset + 1] === 0xd1 && flags <= 0xf;
  if (!isWal || Boolean(flags & LONG_HEADER) !== (offset === 0)) return undefined;

  return {
    size: offset === 0 ? LONG_HEADER_SIZE : SHORT_HEADER_SIZE,
    address: segment.readBigUInt64LE(offset + 8),
    continued: flags & FIRST_IS_CONTINUATION ? segment.readUInt32LE(offset + 16) : 0,
    overwritesContinuation: Boolean(flags & overwriteFlag(segment.readUInt16LE(offset))),
  };
}

export interface SegmentHeader {
  /** A timeline's first segment begins as a copy of its parent's, and so may name that one. */
  readonly timeline: number;
  readonly address: Lsn;
  readonly systemIdentifier: bigint;
  readonly segmentSize: number;
}

export function readSegmentHeader(segment: Buffer): SegmentHeader | undefined {
  const page = segment.length >= LONG_HEADER_SIZE ? readWalPageHeader(segment, 0) : undefined;
  if (!page) return undefined;

  return {
    timeline: segment.readUInt32LE(4),
    address: page.address,
    systemIdentifier: segment.readBigUInt64LE(24),
    segmentSize: segment.readUInt32LE(32),
  };
}
