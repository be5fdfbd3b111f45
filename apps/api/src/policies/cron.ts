import { CronExpressionParser } from 'cron-parser';

/** The times of a schedule on each side of a moment. */
export interface Ticks {
  readonly last: number;
  readonly next: number;
}

/** Working them out in a time zone is too slow to do for every cluster of a list. */
const known = new Map<string, Ticks>();
const following = new Map<string, [number, number]>();

export const CRON_RULE =
  'a cron expression of five fields, or of six with seconds first, such as "0 2 * * *"';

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

/** The first two times of a schedule after a moment that may be long ago. */
export function ticksAfter(cron: string, tz: string, moment: number): [number, number] {
  const key = `${tz} ${cron} ${moment}`;
  let ticks = following.get(key);
  if (!ticks) {
    const times = CronExpressionParser.parse(cron, { tz, currentDate: new Date(moment) });
    ticks = [times.next().getTime(), times.next().getTime()];
    if (following.size >= 20_000) following.clear();
    following.set(key, ticks);
  }
  return ticks;
}

export function nextTicks(cron: string, tz: string, count: number, now = Date.now()): number[] {
  const times = CronExpressionParser.parse(cron, { tz, currentDate: new Date(now) });
  return times.take(count).map((time) => time.getTime());
}
