import { DAY } from '#common/units';

/** With both limits set, a backup goes only when both are exceeded. With neither, none goes. */
export interface RetentionPolicy {
  /** How many validated full backups to keep, each with everything after it. */
  readonly generations?: number;
  /** Keep every moment restorable since the local midnight that many days ago. */
  readonly days?: number;
}

export function hasLimit(policy: RetentionPolicy): boolean {
  return policy.generations !== undefined || policy.days !== undefined;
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
