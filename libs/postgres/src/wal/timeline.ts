import { corruptData } from '#common/errors';

import { LSN_PATTERN, formatLsn, parseLsn, type Lsn } from './lsn.js';
import { historyFileName, segmentName, segmentNumberOf } from './wal-name.js';

/** pg_rman keeps a backup's LSNs with no checksum, and one wrong digit can make billions. */
const MAX_SEGMENTS = 2 ** 20;

export interface Ancestor {
  readonly timeline: number;
  /** Where the history leaves this timeline for the next. */
  readonly until: Lsn;
  /** The history file states a later point, which a line below it takes back. */
  readonly overstated?: true;
}

/** A timeline and the way that leads to it, oldest ancestor first. */
export interface History {
  readonly timeline: number;
  readonly ancestors: readonly Ancestor[];
}

/** A timeline whose history file is not at hand counts as having no ancestors. */
export function historyIn(histories: ReadonlyMap<number, History>, timeline: number): History {
  return histories.get(timeline) ?? { timeline, ancestors: [] };
}

export function parseHistory(timeline: number, text: string): History {
  const ancestors: Ancestor[] = [];

  for (const [index, line] of text.split('\n').entries()) {
    const [parent = '', lsn = ''] = line.trim().split(/\s+/);
    if (parent === '' || parent.startsWith('#')) continue;

    const ascending = Number(parent) > (ancestors.at(-1)?.timeline ?? 0);
    if (
      !/^\d+$/.test(parent) ||
      !LSN_PATTERN.test(lsn) ||
      !ascending ||
      Number(parent) >= timeline
    ) {
      const file = historyFileName(timeline);
      throw corruptData(`line ${index + 1} of ${file} is malformed`, { file, line: index + 1 });
    }
    ancestors.push({ timeline: Number(parent), until: parseLsn(lsn) });
  }

  // A recovery that stops before its target timeline forked writes a switch point below the
  // earlier lines. The WAL past that point is then no part of this history.
  for (let i = ancestors.length - 2; i >= 0; i--) {
    const ancestor = ancestors[i]!;
    const next = ancestors[i + 1]!;
    if (ancestor.until > next.until) {
      ancestors[i] = { ...ancestor, until: next.until, overstated: true };
    }
  }
  return { timeline, ancestors };
}

/** Whether the WAL of `timeline` up to `lsn` is part of this history. */
export function passesThrough(history: History, timeline: number, lsn: Lsn): boolean {
  if (timeline === history.timeline) return true;
  return history.ancestors.some((entry) => entry.timeline === timeline && lsn <= entry.until);
}

/** The name under which a recovery along `history` reads a segment. */
export function segmentOnPath(history: History, number: number, segmentSize: number): string {
  // A new timeline begins with a copy of the segment in which it forked.
  const owner = history.ancestors.find(({ until }) => number < segmentNumberOf(until, segmentSize));
  return segmentName({ timeline: owner?.timeline ?? history.timeline, number }, segmentSize);
}

/** The segments that hold the WAL from `start` up to, but without, `stop`. */
export function segmentsBetween(
  history: History,
  start: Lsn,
  stop: Lsn,
  segmentSize: number,
): string[] {
  const names: string[] = [];
  if (stop <= start) return names;

  const last = segmentNumberOf(stop - 1n, segmentSize);
  const first = segmentNumberOf(start, segmentSize);
  if (last - first >= MAX_SEGMENTS) {
    throw corruptData(
      `the WAL from ${formatLsn(start)} to ${formatLsn(stop)} is too long for one backup`,
      { segments: last - first + 1, limit: MAX_SEGMENTS },
    );
  }
  for (let number = first; number <= last; number++) {
    names.push(segmentOnPath(history, number, segmentSize));
  }
  return names;
}

/** The LSN from which two histories have different WAL. */
export function divergence(a: History, b: History): Lsn {
  for (let i = 0; ; i++) {
    const [left, right] = [a, b].map(
      ({ ancestors, timeline }) => ancestors[i] ?? { timeline, until: undefined },
    );
    if (left!.timeline !== right!.timeline) return a.ancestors[i - 1]?.until ?? 0n;
    if (left!.until === undefined || right!.until === undefined) {
      return left!.until ?? right!.until ?? 0n;
    }
    if (left!.until !== right!.until) {
      return left!.until < right!.until ? left!.until : right!.until;
    }
  }
}
