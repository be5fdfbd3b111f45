import * as v from 'valibot';

import { formatIsoTime } from '#common/time';
import { formatLsn } from '#postgres/lsn';
import { segmentOnPath, type History } from '#postgres/timeline';
import {
  parseSegmentName,
  segmentNumberOf,
  segmentStart,
  timelineOfName,
} from '#postgres/wal-name';

import { hasContent, type DataBackup } from './backup-record.js';
import { isOnPath, type Catalog } from './catalog.js';
import { timelineOfBackups, vouchedEnd } from './restore-candidates.js';
import { givenUp } from './wal-horizon.js';

/** Consecutive segment numbers, both ends included. */
export interface SegmentRun {
  readonly first: number;
  readonly last: number;
}

/** Every moment from the end of `base` to the end of the run can be restored. */
export interface Window extends SegmentRun {
  readonly base: DataBackup;
}

export interface TimelineCoverage {
  readonly history: History;
  /** Oldest first. */
  readonly windows: Window[];
  /** The missing segments after the start of the oldest backup, but for what retention gave up. */
  readonly gaps: SegmentRun[];
  /** Whether a gap keeps even the newest backup from reaching the end of the timeline. */
  readonly endsBroken: boolean;
  /** The cluster may be on it: it is the newest backup's timeline, or the latest, which can be a clone's. */
  readonly mayBeLive: boolean;
}

/** What can be restored on each timeline that has WAL of its own, given the segments at hand. */
export function coverageOf(
  catalog: Catalog,
  histories: ReadonlyMap<number, History>,
  segments: ReadonlySet<string>,
  segmentSize: number,
): TimelineCoverage[] {
  const bases = catalog.backups
    .filter(hasContent)
    .filter((backup) => catalog.chainOf(backup))
    .toReversed();
  const timelines = new Set([
    ...segments.values().map(timelineOfName),
    ...bases.map(({ wal }) => wal.timeline),
  ]);

  const isGivenUp = givenUp(catalog, new Map(), segmentSize);
  const live = [timelineOfBackups(catalog, { kind: 'end' }), Math.max(...timelines)];

  return [...timelines]
    .sort((a, b) => a - b)
    .flatMap((timeline) => {
      const history = histories.get(timeline) ?? { timeline, ancestors: [] };
      const onPath = bases
        .filter((backup) => isOnPath(backup, history))
        .sort((a, b) => Number(a.wal.start - b.wal.start));
      if (onPath.length === 0) return [];

      const first = segmentNumberOf(onPath[0]!.wal.start, segmentSize);
      const runs = runsOf(history, segments, first, segmentSize);
      const windows = runs.flatMap((run) => {
        const base = onPath.find(({ wal }) => segmentNumberOf(wal.start, segmentSize) >= run.first);
        const fits = base && segmentNumberOf(base.wal.stop - 1n, segmentSize) <= run.last;
        return fits
          ? [{ base, first: segmentNumberOf(base.wal.start, segmentSize), last: run.last }]
          : [];
      });

      const isMeant = (number: number): boolean =>
        isGivenUp(parseSegmentName(segmentOnPath(history, number, segmentSize), segmentSize));

      // The catalog may vouch for WAL beyond the last that is there.
      const end = segmentNumberOf(vouchedEnd(catalog, history) - 1n, segmentSize);
      const gaps = [...runs, { first: end + 1 }]
        .map((run, i) => ({ first: (runs[i - 1]?.last ?? first - 1) + 1, last: run.first - 1 }))
        .filter((gap) => gap.first <= gap.last && !(isMeant(gap.first) && isMeant(gap.last)));
      const newestStart = segmentNumberOf(onPath.at(-1)!.wal.start, segmentSize);
      const endsBroken = gaps.some(({ last }) => last >= newestStart);
      return [{ history, windows, gaps, endsBroken, mayBeLive: live.includes(timeline) }];
    });
}

function runsOf(
  history: History,
  segments: ReadonlySet<string>,
  from: number,
  segmentSize: number,
): SegmentRun[] {
  const numbers = [...segments].flatMap((name) => {
    const { number } = parseSegmentName(name, segmentSize);
    return number >= from && name === segmentOnPath(history, number, segmentSize) ? [number] : [];
  });

  const runs: Array<{ first: number; last: number }> = [];
  for (const number of numbers.sort((a, b) => a - b)) {
    const run = runs.at(-1);
    if (run?.last === number - 1) run.last = number;
    else runs.push({ first: number, last: number });
  }
  return runs;
}

const Point = v.object({ time: v.string(), lsn: v.string() });

/** A timeline's coverage as `--json`, the agents and the API show it. */
export const TimelineSummarySchema = v.object({
  timeline: v.number(),
  parent: v.nullable(v.object({ timeline: v.number(), lsn: v.string() })),
  windows: v.array(v.object({ backupId: v.string(), from: Point, to: Point })),
  gaps: v.array(
    v.object({ firstSegment: v.string(), lastSegment: v.string(), windowsBefore: v.number() }),
  ),
});

export type TimelineSummary = v.InferOutput<typeof TimelineSummarySchema>;

/** `endTimes` has, for each window, when its last segment was written. */
export function summarizeCoverage(
  { history, windows, gaps }: TimelineCoverage,
  endTimes: readonly number[],
  segmentSize: number,
): TimelineSummary {
  const fork = history.ancestors.at(-1);
  const nameOf = (number: number): string => segmentOnPath(history, number, segmentSize);

  return {
    timeline: history.timeline,
    parent: fork ? { timeline: fork.timeline, lsn: formatLsn(fork.until) } : null,
    windows: windows.map(({ base, last }, i) => {
      const from = base.recovery?.at ?? base.startedAt;
      return {
        backupId: base.id,
        from: { time: formatIsoTime(from), lsn: formatLsn(base.wal.stop) },
        to: {
          time: formatIsoTime(Math.max(from, endTimes[i]!)),
          lsn: formatLsn(segmentStart(last + 1, segmentSize)),
        },
      };
    }),
    gaps: gaps.map(({ first, last }) => ({
      firstSegment: nameOf(first),
      lastSegment: nameOf(last),
      windowsBefore: windows.filter((window) => window.last < first).length,
    })),
  };
}

export function describeGap({
  firstSegment,
  lastSegment,
}: TimelineSummary['gaps'][number]): string {
  return firstSegment === lastSegment ? firstSegment : `${firstSegment} to ${lastSegment}`;
}
