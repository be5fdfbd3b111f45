import type { HealthCode } from '#catalog/health/reason';
import { SECOND, parseDuration } from '#common/units';

import type { ClusterDto } from '../clusters/cluster.dto.js';
import type { Span } from './tables.js';

/** With one of these, the newest recoverable point is not known, so neither is the RPO. */
const BLIND: Partial<Record<HealthCode, string>> = {
  REPOSITORY_UNREADABLE: 'its repository could not be read',
  CLOCK_AHEAD: 'a clock was wrong',
};

/** With one of these, a recent point is no proof that a restore would have reached it. */
const DOUBTS: Partial<Record<HealthCode, string>> = {
  BACKUP_INCOMPLETE: 'its repository lacked something that a restore needs',
  JOURNAL_DAMAGED: "its repository's journal was damaged",
  WRONG_CLUSTER: 'its repository was that of another cluster',
  REPOSITORIES_DIFFER: 'its agents had different repositories',
  TWO_PRIMARIES: 'it had two primaries',
};

/** How a cluster stands at one look. */
export interface Standing extends Omit<Span, 'since' | 'until'> {
  /** Of a miss: when the newest recoverable point grew too old. */
  readonly missedAt?: number;
}

export function standingOf(
  cluster: Pick<ClusterDto, 'online' | 'health' | 'recoverableUntil' | 'retirement'>,
  rpo: string | undefined,
  now: number,
): Standing {
  const { online, health, recoverableUntil, retirement } = cluster;
  if (rpo === undefined || retirement) {
    const reason = retirement ? 'it was retired' : null;
    return { state: 'no target', rpo: null, reason, worstSeconds: null };
  }
  const plain = { rpo, reason: null, worstSeconds: null };
  const reasonAmong = (reasons: typeof BLIND): string | undefined =>
    health.reasons.map(({ code }) => reasons[code]).find(Boolean);

  // The server may well go on archiving while its agent is away.
  const blindness = online ? reasonAmong(BLIND) : 'its agent was silent';
  if (blindness) return { ...plain, state: 'unknown', reason: blindness };
  if (recoverableUntil === null) {
    return { ...plain, state: 'missed', reason: 'nothing could be restored' };
  }

  const point = Date.parse(recoverableUntil);
  const missedAt = point + parseDuration(rpo);
  if (now > missedAt) {
    return { ...plain, state: 'missed', worstSeconds: Math.ceil((now - point) / SECOND), missedAt };
  }
  const doubt = reasonAmong(DOUBTS);
  return doubt ? { ...plain, state: 'unknown', reason: doubt } : { ...plain, state: 'met' };
}

/**
 * The span that grows after a look at `now`, and the one that this ends, if any. Two looks that are
 * more than `maxGap` apart leave the time between them to no span.
 */
export function advance(
  open: Span | undefined,
  { missedAt, ...standing }: Standing,
  now: number,
  maxGap: number,
): { open: Span; ended?: Span } {
  const fresh = (since: number): Span => ({
    ...standing,
    since: new Date(since),
    until: new Date(now),
  });
  if (!open) return { open: fresh(now) };

  const last = open.until.getTime();
  if (Math.abs(now - last) > maxGap) return { open: fresh(now), ended: open };
  // The clock of another API instance is a little ahead.
  if (now < last) return { open };

  if (isSame(open, standing)) {
    const worstSeconds = worstOf(open, standing);
    return { open: { ...open, worstSeconds, until: new Date(now) } };
  }
  // The change lies between the two looks. That time counts as met only where the target shows it.
  const change =
    open.state !== 'met'
      ? now
      : standing.rpo === open.rpo
        ? Math.max(last, missedAt ?? last)
        : last;
  return { open: fresh(change), ended: { ...open, until: new Date(change) } };
}

type Kind = Pick<Span, 'state' | 'rpo' | 'reason'>;

export function isSame(a: Kind, b: Kind): boolean {
  return a.state === b.state && a.rpo === b.rpo && a.reason === b.reason;
}

export function worstOf(...spans: Array<Pick<Span, 'worstSeconds'>>): number | null {
  const ages = spans.flatMap(({ worstSeconds }) => worstSeconds ?? []);
  return ages.length === 0 ? null : Math.max(...ages);
}
