import type { TimelineCoverage } from '#catalog/windows';
import { segmentOnPath, type History } from '#postgres/wal/timeline';
import { parseSegmentName, segmentNumberOf } from '#postgres/wal/wal-name';
import { extentOf } from '#postgres/wal/wal-reader';
import type { Repository } from '#repository/repository';

/** The streamed segments with which a timeline begins, and which hold its parent's WAL up to the fork. */
export async function streamedForks(
  { stream, cluster }: Repository,
  histories: ReadonlyMap<number, History>,
  streamed: readonly string[],
): Promise<string[]> {
  const { walSegmentSize } = cluster;
  const forks: string[] = [];
  for (const name of streamed) {
    const { timeline, number } = parseSegmentName(name, walSegmentSize);
    const fork = histories.get(timeline)?.ancestors.at(-1)?.until;
    if (fork === undefined || segmentNumberOf(fork, walSegmentSize) !== number) continue;
    const segment = await stream.read(name);
    if (segment && !segment.isBroken && segment.length >= fork % BigInt(walSegmentSize)) {
      forks.push(name);
    }
  }
  return forks;
}

/** Takes a timeline's last window on through the streamed segments along `history`, or adds the gap that is in them. */
export async function withStreamedTail(
  { stream, wal, cluster }: Repository,
  coverage: TimelineCoverage,
  history: History,
  streamed: readonly string[],
): Promise<TimelineCoverage> {
  const { walSegmentSize } = cluster;
  const window = coverage.windows.at(-1);
  const numbers = streamed.flatMap((name) => {
    const { number } = parseSegmentName(name, walSegmentSize);
    return name === segmentOnPath(history, number, walSegmentSize) ? [number] : [];
  });
  const last = Math.max(...numbers);
  if (!window || coverage.endsBroken) return coverage;

  let tail: TimelineCoverage['tail'];
  // A new timeline begins with a copy of the segment in which it forked.
  const first = numbers.includes(window.last) ? window.last : window.last + 1;
  for (let number = first; number <= last; number++) {
    const name = segmentOnPath(history, number, walSegmentSize);
    const segment = await stream.read(name);
    const isSound =
      segment && !segment.isBroken && (number === last || segment.length === walSegmentSize);
    // It may have been archived, and its pieces removed, since the listing.
    if (!isSound && (await wal.storedSize(name)) !== undefined) continue;

    const lsn = segment && segment.length > 0 ? extentOf(segment.bytes).end : 0n;
    if (lsn > 0n) tail = { lsn, time: segment!.writtenAt };
    if (!isSound && (segment || number < last)) {
      return {
        ...coverage,
        tail,
        gaps: [...coverage.gaps, { first: number, last: number }],
        endsBroken: true,
      };
    }
  }
  return { ...coverage, tail };
}
