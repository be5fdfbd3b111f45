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
