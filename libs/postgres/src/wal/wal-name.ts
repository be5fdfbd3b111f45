import type { Lsn } from './lsn.js';

export interface Segment {
  readonly timeline: number;
  /** The segment's first LSN divided by the segment size. */
  readonly number: number;
}

export type WalFileKind = 'segment' | 'partial' | 'backup' | 'history';

const KINDS: ReadonlyArray<readonly [WalFileKind, RegExp]> = [
  ['segment', /^[0-9A-F]{24}$/],
  ['partial', /^[0-9A-F]{24}\.partial$/],
  ['backup', /^[0-9A-F]{24}\.[0-9A-F]{8}\.backup$/],
  ['history', /^[0-9A-F]{8}\.history$/],
];

/** Which of the files that PostgreSQL archives this is, if any. */
export function walFileKind(name: string): WalFileKind | undefined {
  return KINDS.find(([, pattern]) => pattern.test(name))?.[0];
}

function hex(value: number): string {
  return value.toString(16).toUpperCase().padStart(8, '0');
}

export function segmentName(segment: Segment, segmentSize: number): string {
  const perLog = 2 ** 32 / segmentSize;
  return (
    hex(segment.timeline) + hex(Math.floor(segment.number / perLog)) + hex(segment.number % perLog)
  );
}

/** Reads the segment that a segment, `.partial` or `.backup` file is named after. */
export function parseSegmentName(name: string, segmentSize: number): Segment {
  const log = parseInt(name.slice(8, 16), 16);
  const within = parseInt(name.slice(16, 24), 16);
  return { timeline: timelineOfName(name), number: log * (2 ** 32 / segmentSize) + within };
}

export function timelineOfName(name: string): number {
  return parseInt(name.slice(0, 8), 16);
}

export function historyFileName(timeline: number): string {
  return `${hex(timeline)}.history`;
}

export function segmentNumberOf(lsn: Lsn, segmentSize: number): number {
  return Number(lsn / BigInt(segmentSize));
}

export function segmentStart(segmentNumber: number, segmentSize: number): Lsn {
  return BigInt(segmentNumber) * BigInt(segmentSize);
}
