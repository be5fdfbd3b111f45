import type { Lsn } from './lsn.js';
import { formatTimestamp, type Timestamp } from './timestamp.js';
import { segmentNumberOf } from './wal-name.js';
import { readSegmentHeader } from './wal-page.js';
import { WalReader } from './wal-reader.js';
import { commitTime } from './wal-record.js';

/** The commits in a stretch of WAL. */
export interface Commits {
  readonly count: number;
  /** Some of the stretch was not read, so there may be more. */
  readonly isPartial: boolean;
  readonly first: Timestamp | null;
  readonly last: { readonly lsn: Lsn; readonly time: Timestamp } | null;
}

/** Counts the commits from `from` on in ascending segments of one timeline. */
export async function countCommits(segments: AsyncIterable<Buffer>, from: Lsn): Promise<Commits> {
  const commits: { -readonly [Key in keyof Commits]: Commits[Key] } = {
    count: 0,
    isPartial: false,
    first: null,
    last: null,
  };
  let [reader, expected]: [WalReader?, number?] = [];

  for await (const bytes of segments) {
    const header = readSegmentHeader(bytes);
    if (header?.segmentSize !== bytes.length) continue;

    const number = segmentNumberOf(header.address, bytes.length);
    const skips = number > (expected ?? segmentNumberOf(from, bytes.length));
    if (skips) commits.isPartial = true;
    if (!reader || reader.ended || skips) reader = new WalReader(bytes.length);
    expected = number + 1;

    for (const record of reader.read(bytes, number)) {
      const time = record.lsn >= from ? commitTime(record) : undefined;
      if (time === undefined) continue;
      commits.count++;
      commits.first ??= time;
      commits.last = { lsn: record.lsn, time };
    }
  }
  return commits;
}

export function describeCommits({ count, isPartial, first, last }: Commits): string {
  if (first === null || last === null) {
    return isPartial
      ? 'commits that cannot be counted, since their WAL is not at hand'
      : 'no commit';
  }
  const when =
    count === 1
      ? `at ${formatTimestamp(first)}`
      : `from ${formatTimestamp(first)} to ${formatTimestamp(last.time)}`;
  return `${isPartial ? 'at least ' : ''}${count} commit${count === 1 ? '' : 's'}, ${when}`;
}
