import { sum } from '#common/units';

import type { RpoReportDto, SpanDto } from './report.dto.js';
import { isSame, worstOf } from './rpo.js';
import type { RpoState, Span } from './tables.js';
import { formatSeconds, secondsBetween } from './words.js';

const WORST_FIRST: readonly RpoState[] = ['missed', 'unknown', 'no target', 'met'];

export interface Frame {
  readonly since: Date;
  readonly until: Date;
  /** The beginning of the cluster's first span that is kept, and the end of its last. */
  readonly firstSeenAt: Date;
  readonly lastSeenAt: Date;
}

/** How a cluster stood against its RPO in a period. Time that no span covers is unknown. */
export function reportRpo(recorded: readonly Span[], frame: Frame): RpoReportDto {
  const spans = cover(recorded, frame).map(toDto);
  const secondsOf = (wanted: RpoState): number => {
    const some = spans.filter(({ state }) => state === wanted);
    return Math.round(sum(some, ({ since, until }) => 1000 * secondsBetween(since, until))) / 1000;
  };
  const seen = WORST_FIRST.filter((state) => secondsOf(state) > 0);
  // A gap in the record of a cluster that never had a target is nothing to look into.
  const hadNoTarget = seen.includes('no target') && spans.every(({ target }) => target === null);
  return {
    state: hadNoTarget ? 'no target' : (seen[0] ?? 'unknown'),
    summary: seen.map((state) => `${state} for ${formatSeconds(secondsOf(state))}`).join(', '),
    metSeconds: secondsOf('met'),
    missedSeconds: secondsOf('missed'),
    unknownSeconds: secondsOf('unknown'),
    noTargetSeconds: secondsOf('no target'),
    spans,
  };
}

/** Spans that follow each other through the period. Where a clock was set back and two overlap, the worse counts. */
function cover(recorded: readonly Span[], frame: Frame): Span[] {
  const edges = [frame, ...recorded]
    .flatMap(({ since, until }) => [since, until])
    .filter((edge) => edge >= frame.since && edge <= frame.until)
    .map((edge) => edge.getTime());
  const moments = [...new Set(edges)].sort((a, b) => a - b).map((edge) => new Date(edge));
  const waiting = recorded.toSorted((a, b) => b.since.getTime() - a.since.getTime());

  const covering: Span[] = [];
  let current: Span[] = [];
  for (const [i, until] of moments.slice(1).entries()) {
    const since = moments[i]!;
    while (waiting.length > 0 && waiting.at(-1)!.since <= since) current.push(waiting.pop()!);
    current = current.filter((span) => span.until > since);
    const worst = WORST_FIRST.flatMap((state) => current.filter((span) => span.state === state))[0];
    const next = { ...(worst ?? unobserved(since, frame)), since, until };

    const last = covering.at(-1);
    if (!last || !isSame(last, next)) covering.push(next);
    else covering[covering.length - 1] = { ...last, until, worstSeconds: worstOf(last, next) };
  }
  return covering;
}

function unobserved(at: Date, { firstSeenAt, lastSeenAt }: Frame): Omit<Span, 'since' | 'until'> {
  const reason =
    at < firstSeenAt
      ? 'it is before the record of this cluster begins'
      : at >= lastSeenAt
        ? 'it had left the fleet'
        : 'the API was down, or the cluster was not in the fleet';
  return { state: 'unknown', rpo: null, worstSeconds: null, reason };
}

function toDto({ state, since, until, rpo, worstSeconds, reason }: Span): SpanDto {
  return {
    state,
    since: since.toISOString(),
    until: until.toISOString(),
    target: rpo,
    worstSeconds,
    reason:
      worstSeconds === null
        ? reason
        : `the newest recoverable point was up to ${formatSeconds(worstSeconds)} old`,
  };
}
