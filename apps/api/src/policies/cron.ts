import { hash } from 'node:crypto';

import { CronExpressionParser } from 'cron-parser';

import { parseDuration } from '#common/units';

import type { PolicyDto, Task } from './policy.dto.js';

const DEFAULT_SPREAD = '5m';

/** The times of a schedule on each side of a moment. */
export interface Ticks {
  readonly last: number;
  readonly next: number;
}

/** Working them out in a time zone is too slow to do for every cluster of a list. */
const known = new Map<string, Ticks>();

/** The parser also takes fewer fields, and H for a random time, neither of which means what it seems to. */
export function isCron(value: unknown): boolean {
  if (
    typeof value !== 'string' ||
    value.length > 200 ||
    !/^(@\w+|\S+( +\S+){4,5})$/.test(value) ||
    /\bH\b/.test(value)
  ) {
    return false;
  }
  try {
    return ticksOf(value, 'UTC').next > 0;
  } catch {
    return false;
  }
}

export function isTimeZone(value: unknown): boolean {
  try {
    return (
      typeof value === 'string' &&
      /^[A-Za-z]/.test(value) &&
      Boolean(new Intl.DateTimeFormat('en', { timeZone: value }))
    );
  } catch {
    return false;
  }
}

export function ticksOf(cron: string, tz: string, now = Date.now()): Ticks {
  const key = `${tz} ${cron}`;
  const cached = known.get(key);
  if (cached && cached.last <= now && now < cached.next) return cached;

  const from = (moment: number): ReturnType<typeof CronExpressionParser.parse> =>
    CronExpressionParser.parse(cron, { tz, currentDate: new Date(moment) });
  // Only going forwards does the parser make up for a time that a clock change skips.
  const times = from(from(now).prev().getTime() - 1);
  let ticks = { last: 0, next: times.next().getTime() };
  while (ticks.next <= now) ticks = { last: ticks.next, next: times.next().getTime() };
  if (known.size >= 20_000) known.clear();
  known.set(key, ticks);
  return ticks;
}

/** How long after a tick a cluster starts: always the same, and well before the next tick. */
export function delayOf(policy: PolicyDto, cluster: string, { last, next }: Ticks): number {
  const span = Math.min(parseDuration(policy.spread ?? DEFAULT_SPREAD), (next - last) / 2);
  return Math.floor((span * hash('sha1', cluster, 'buffer').readUInt32LE(0)) / 2 ** 32);
}

export function schedulesOf({
  schedules = {},
  timezone = 'UTC',
}: PolicyDto): Array<{ task: Task; cron: string; timezone: string }> {
  const entries = Object.entries(schedules) as Array<[Task, string | undefined]>;
  return entries.flatMap(([task, cron]) => (cron === undefined ? [] : { task, cron, timezone }));
}

export function nextRunOf(policy: PolicyDto, cluster: string): { task: Task; at: string } | null {
  const starts = schedulesOf(policy).map(({ task, cron, timezone }) => {
    const ticks = ticksOf(cron, timezone);
    const delay = delayOf(policy, cluster, ticks);
    return { task, at: (ticks.last + delay > Date.now() ? ticks.last : ticks.next) + delay };
  });
  const [first] = starts.sort((a, b) => a.at - b.at);
  return first ? { task: first.task, at: new Date(first.at).toISOString() } : null;
}
