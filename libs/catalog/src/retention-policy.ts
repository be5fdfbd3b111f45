import { formatLocalTime } from '#common/time';
import { DAY } from '#common/units';

export const PERIODS = ['daily', 'weekly', 'monthly', 'yearly'] as const;
export type Period = (typeof PERIODS)[number];

/**
 * A backup stays while any limit keeps it. With none set, all stay. A period keeps one validated
 * full backup in each of that many latest days, weeks, months or years that have one.
 */
export interface RetentionPolicy extends Partial<Readonly<Record<Period, number>>> {
  /** How many validated full backups to keep, each with everything after it. */
  readonly generations?: number;
  /** Keep every moment restorable since the local midnight that many days ago. */
  readonly days?: number;
  /** Before the local midnight that many days ago, only the ends of backups stay restorable. */
  readonly walDays?: number;
}

export function hasLimit(policy: RetentionPolicy): boolean {
  return Object.values(policy).some((limit) => limit !== undefined);
}

/** Names the day, week, month or year of a time, in the local zone. Weeks begin on Monday. */
export function periodOf(period: Period, time: number): string {
  const date = new Date(time);
  if (period === 'weekly') date.setDate(date.getDate() - ((date.getDay() + 6) % 7));

  const day = formatLocalTime(date.getTime()).slice(0, 10);
  return {
    daily: day,
    weekly: `the week of ${day}`,
    monthly: day.slice(0, 7),
    yearly: day.slice(0, 4),
  }[period];
}

/** pg_rman's cutoff: local midnight of the date that was `days` times 24 hours ago. */
export function dayCutoff(now: number, days: number): number {
  return new Date(Math.max(0, now - days * DAY)).setHours(0, 0, 0, 0);
}

/** Limits for the archive or the log directory. With both set, a file must exceed both. */
export interface FileLimits {
  readonly files?: number;
  readonly days?: number;
}

/** The files beyond the newest `files` that are older than `days`. With no limit, none. */
export function filesBeyond<F extends { path: string; mtime: number }>(
  all: readonly F[],
  { files, days }: FileLimits,
  now: number,
): F[] {
  if (files === undefined && days === undefined) return [];

  const cutoff = days === undefined ? Infinity : dayCutoff(now, days);
  const newestFirst = all.toSorted((a, b) => b.mtime - a.mtime || (a.path < b.path ? 1 : -1));
  return newestFirst.slice(files ?? 0).filter(({ mtime }) => mtime < cutoff);
}
