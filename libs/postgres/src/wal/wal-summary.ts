import { PgmusterError } from '#common/errors';

import { crc32c } from '../cluster/crc32c.js';
import type { Lsn } from './lsn.js';

export const WAL_SUMMARY_FOLDER = 'pg_wal/summaries';

const FORKS = ['main', 'fsm', 'vm', 'init'] as const;

const MAGIC = 0x652b137b;
const HEADER_SIZE = 24;
const NO_LIMIT = 0xffffffff;
const BLOCKS_PER_CHUNK = 65_536;
/** A chunk with this many 16-bit words is a bitmap, and one with fewer a list of offsets. */
const BITMAP_WORDS = 4096;

/** What the WAL from `start` up to `end` changed. */
export interface WalSummaryFile {
  readonly name: string;
  readonly timeline: number;
  readonly start: Lsn;
  readonly end: Lsn;
}

export function parseWalSummaryName(name: string): WalSummaryFile | undefined {
  const [, timeline, start, end] =
    /^([0-9A-F]{8})([0-9A-F]{16})([0-9A-F]{16})\.summary$/.exec(name) ?? [];
  if (timeline === undefined) return undefined;
  return {
    name,
    timeline: parseInt(timeline, 16),
    start: BigInt(`0x${start}`),
    end: BigInt(`0x${end}`),
  };
}

export interface ForkSummary {
  readonly tablespace: number;
  readonly database: number;
  /** 0 stands for the whole database, which was made or dropped. */
  readonly relation: number;
  readonly fork: (typeof FORKS)[number];
  /** The fork's shortest length in blocks, if it was made, cut or dropped. */
  readonly limit: number | null;
  /** The changed blocks, ascending. */
  blocks(): Generator<number>;
}

/** Checks the whole file before it returns anything. */
export function parseWalSummary(bytes: Buffer, path: string): ForkSummary[] {
  const invalid = (problem: string): PgmusterError =>
    new PgmusterError('CORRUPT_DATA', `the WAL summary "${path}" ${problem}`, {
      facts: { path },
      hint: `PostgreSQL 17 and later write summaries into ${WAL_SUMMARY_FOLDER}. A backup does without a damaged one.`,
    });

  const end = bytes.length - 4;
  if (end < 4 + HEADER_SIZE || bytes.readUInt32LE(0) !== MAGIC) throw invalid('is not one');
  if (crc32c(bytes.subarray(0, end)) !== bytes.readUInt32LE(end)) {
    throw invalid('fails its checksum');
  }

  let at = 4;
  const take = (length: number): Buffer => {
    if (at + length > end) throw invalid('is cut short');
    return bytes.subarray(at, (at += length));
  };

  const forks: ForkSummary[] = [];
  for (let header = take(HEADER_SIZE); header.some(Boolean); header = take(HEADER_SIZE)) {
    const field = (i: number): number => header.readUInt32LE(4 * i);
    const fork = FORKS[field(3)];
    if (!fork || field(5) > 2 ** 32 / BLOCKS_PER_CHUNK) throw invalid('is malformed');

    const chunks = Array.from(wordsOf(take(2 * field(5))), (words) => {
      if (words > BITMAP_WORDS) throw invalid('is malformed');
      return take(2 * words);
    });
    forks.push({
      tablespace: field(0),
      database: field(1),
      relation: field(2),
      fork,
      limit: field(4) === NO_LIMIT ? null : field(4),
      blocks: () => blocksOf(chunks),
    });
  }

  if (at !== end) throw invalid('goes on after its end');
  return forks;
}

function* blocksOf(chunks: readonly Buffer[]): Generator<number> {
  for (const [number, chunk] of chunks.entries()) {
    const first = number * BLOCKS_PER_CHUNK;
    if (chunk.length < 2 * BITMAP_WORDS) {
      for (const offset of wordsOf(chunk).sort()) yield first + offset;
      continue;
    }
    for (let offset = 0; offset < BLOCKS_PER_CHUNK; offset++) {
      if (chunk[offset >> 3]! & (1 << (offset & 7))) yield first + offset;
    }
  }
}

function wordsOf(bytes: Buffer): Uint16Array {
  return Uint16Array.from({ length: bytes.length / 2 }, (_, i) => bytes.readUInt16LE(2 * i));
}
