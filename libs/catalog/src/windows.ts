import * as v from 'valibot';

import { formatIsoTime } from '#common/time';
import { formatLsn, type Lsn } from '#postgres/wal/lsn';
import { historyIn, segmentOnPath, type History } from '#postgres/wal/timeline';
import {
  parseSegmentName,
  segmentNumberOf,
  segmentStart,
  timelineOfName,
} from '#postgres/wal/wal-name';

import { hasContent, type DataBackup } from './backup-record.js';
import { isOnPath, type Catalog } from './catalog.js';
import type { LivingHistory } from './living-history.js';
import { CLOCK_SLACK, isFromFuture, vouchedEnd } from './restore-candidates.js';
import { givenUp } from './wal-horizon.js';

/** Consecutive segment numbers, both ends included. */
export interface SegmentRun {
  readonly first: number;
  readonly last: number;
}

/** Every moment from the end of `base` to the end of the run can be restored. */
export interface Window extends SegmentRun {
  readonly base: DataBackup;
  /** Set when its last segment is unfinished: the end of the last backup in that. */
  readonly until?: Lsn;
}

export interface TimelineCoverage {
  readonly history: History;
  /** Oldest first. */
  readonly windows: Window[];
  /** The missing segments after the start of the oldest backup, but for what retention gave up. */
  readonly gaps: SegmentRun[];
  /** Whether a gap keeps even the newest backup from reaching the end of the timeline. */
  readonly endsBroken: boolean;
  /** The timeline is that of the living history, or its last ancestor that has WAL. */
  readonly isLiving: boolean;
  /** The timeline is the living one, or it is the latest and nothing shows that a clone made it. */
  readonly mayBeLive: boolean;
  /** How far streamed WAL takes its last window. */
  readonly tail?: { readonly lsn: Lsn; readonly time: number };
}

/** The names of the segments at hand. */
export interface SegmentsAtHand {
  readonly sound: ReadonlySet<string>;
  /** No recovery passes these, though the WAL is known to go that far. */
  readonly broken: readonly string[];
  readonly streamed: readonly string[];
  /** Of the streamed ones, those in which a standby's backup ends, with the end of the last such. */
  readonly backupEnds?: ReadonlyMap<string, Lsn>;
}

/** What can be restored on each timeline that has WAL of its own. */
export function coverageOf(
  catalog: Catalog,
  histories: ReadonlyMap<number, History>,
  { history: living, unexplained }: LivingHistory,
  { sound, broken, streamed, backupEnds = new Map() }: SegmentsAtHand,
  segmentSize: number,
): TimelineCoverage[] {
  const bases = catalog.backups
    .filter(hasContent)
    .filter((backup) => catalog.chainOf(backup))
    .toReversed();
  const timelines = new Set([
    ...[...sound, ...broken, ...streamed].map(timelineOfName),
    ...bases.map(({ wal }) => wal.timeline),
  ]);

  const isGivenUp = givenUp(catalog, new Map(), segmentSize);
  const own = [...living.ancestors, living].findLast((one) =>
    timelines.has(one.timeline),
  )?.timeline;
  const live = [own, ...unexplained.filter((timeline) => timeline === Math.max(...timelines))];

  return [...timelines]
    .sort((a, b) => a - b)
    .flatMap((timeline) => {
      const history = historyIn(histories, timeline);
      const onPath = bases
        .filter((backup) => isOnPath(backup, history))
        .sort((a, b) => Number(a.wal.start - b.wal.start));
      if (onPath.length === 0) return [];

      const first = segmentNumberOf(onPath[0]!.wal.start, segmentSize);
      const endIn = (number: number): Lsn | undefined =>
        backupEnds.get(segmentOnPath(history, number, segmentSize));
      const runs = runsOf(
        numbersOn(history, [...sound, ...backupEnds.keys()], segmentSize).filter(
          (number) => number >= first,
        ),
        (number) => endIn(number) !== undefined,
      );
      const windows = runs.flatMap((run) => {
        const base = onPath.find(({ wal }) => segmentNumberOf(wal.start, segmentSize) >= run.first);
        const fits = base && segmentNumberOf(base.wal.stop - 1n, segmentSize) <= run.last;
        if (!fits) return [];
        const until = endIn(run.last);
        const start = segmentNumberOf(base.wal.start, segmentSize);
        return [{ base, first: start, last: run.last, ...(until !== undefined && { until }) }];
      });

      const isMeant = (number: number): boolean =>
        isGivenUp(parseSegmentName(segmentOnPath(history, number, segmentSize), segmentSize));

      // The catalog may vouch for WAL beyond the last that is there.
      const end = Math.max(
        segmentNumberOf(vouchedEnd(catalog, history) - 1n, segmentSize),
        ...numbersOn(history, broken, segmentSize),
      );
      // The rest of an unfinished segment is missing only once there is WAL after it.
      const resumesAt = (last: number, next: number): number =>
        next > last && endIn(last) !== undefined ? last : last + 1;
      const gaps = [...runs, { first: end + 1 }]
        .map((run, i) => ({
          first: resumesAt(runs[i - 1]?.last ?? first - 1, runs[i]?.first ?? end),
          last: run.first - 1,
        }))
        .filter((gap) => gap.first <= gap.last && !(isMeant(gap.first) && isMeant(gap.last)));
      const newestStart = segmentNumberOf(onPath.at(-1)!.wal.start, segmentSize);
      const endsBroken = gaps.some(({ last }) => last >= newestStart);
      return [
        {
          history,
          windows,
          gaps,
          endsBroken,
          isLiving: timeline === own,
          mayBeLive: live.includes(timeline),
        },
      ];
    });
}

/** The numbers of those of the segments that lie along a history. */
function numbersOn(history: History, names: Iterable<string>, segmentSize: number): number[] {
  return [...names].flatMap((name) => {
    const { number } = parseSegmentName(name, segmentSize);
    return name === segmentOnPath(history, number, segmentSize) ? [number] : [];
  });
}

function runsOf(numbers: number[], endsRun: (number: number) => boolean): SegmentRun[] {
  const runs: Array<{ first: number; last: number }> = [];
  for (const number of numbers.sort((a, b) => a - b)) {
    const run = runs.at(-1);
    if (run?.last === number - 1 && !endsRun(run.last)) run.last = number;
    else runs.push({ first: number, last: number });
  }
  return runs;
}

export const UNLOGGED = 'wal_level = minimal';

const Point = v.object({ time: v.string(), lsn: v.string() });

/** A timeline's coverage as `--json`, the agents and the API show it. */
export const TimelineSummarySchema = v.object({
  timeline: v.number(),
  /** An agent of the first release does not say. */
  living: v.optional(v.boolean()),
  parent: v.nullable(v.object({ timeline: v.number(), lsn: v.string() })),
  windows: v.array(v.object({ backupId: v.string(), from: Point, to: Point })),
  gaps: v.array(
    v.object({
      firstSegment: v.string(),
      lastSegment: v.string(),
      windowsBefore: v.number(),
      reason: v.optional(v.literal(UNLOGGED)),
    }),
  ),
});

export type TimelineSummary = v.InferOutput<typeof TimelineSummarySchema>;

/** `endTimes` has, for each window, when its last segment was written. */
export function summarizeCoverage(
  catalog: Catalog,
  { history, windows, gaps, isLiving, tail }: TimelineCoverage,
  endTimes: readonly number[],
  segmentSize: number,
): TimelineSummary {
  const fork = history.ancestors.at(-1);
  const nameOf = (number: number): string => segmentOnPath(history, number, segmentSize);
  const unlogged = numbersOn(history, catalog.journal.unlogged, segmentSize);

  return {
    timeline: history.timeline,
    living: isLiving,
    parent: fork ? { timeline: fork.timeline, lsn: formatLsn(fork.until) } : null,
    windows: windows.map(({ base, last, until }, i) => {
      // A backup under a clock that was ahead has ended by the time of whatever follows it.
      const next = isFromFuture(base, Date.now()) ? endTimes[i]! || Infinity : Infinity;
      const earliest = Math.min(catalog.order.earliestStart(base), next);
      const from =
        earliest < base.startedAt - CLOCK_SLACK ? earliest : (base.recovery?.at ?? base.startedAt);
      const end = (i === windows.length - 1 && tail) || {
        lsn: until ?? segmentStart(last + 1, segmentSize),
        time: endTimes[i]!,
      };
      return {
        backupId: base.id,
        from: { time: formatIsoTime(from), lsn: formatLsn(base.wal.stop) },
        to: {
          time: formatIsoTime(Math.max(from, end.time)),
          lsn: formatLsn(end.lsn),
        },
      };
    }),
    gaps: gaps.map(({ first, last }) => ({
      firstSegment: nameOf(first),
      lastSegment: nameOf(last),
      windowsBefore: windows.filter(
        ({ last: end, until }) => end < first + Number(until !== undefined),
      ).length,
      ...(unlogged.some((number) => number >= first && number <= last) && { reason: UNLOGGED }),
    })),
  };
}

export function describeGap(gap: TimelineSummary['gaps'][number]): string {
  const { firstSegment, lastSegment, reason } = gap;
  const segments =
    firstSegment === lastSegment ? firstSegment : `${firstSegment} to ${lastSegment}`;
  return reason ? `${segments} (${reason})` : segments;
}

/** The timelines of the living history; all of them, where the report does not say which that is. */
export function livingOnly<T extends { readonly living?: boolean }>(all: readonly T[]): T[] {
  return all.some(({ living }) => living) ? all.filter(({ living }) => living) : [...all];
}
