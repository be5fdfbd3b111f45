import { Fragment, type ReactNode } from 'react';

import { formatLabels, formatSpan, secondsBetween } from '../format';
import { useZone } from '../shell/preferences';
import { formatTime, formatWithOffset } from '../time';

type Tone = 'ok' | 'warning' | 'critical' | 'busy' | 'idle';

const SIGNS: Record<Tone, string> = { ok: '✓', warning: '▲', critical: '✕', busy: '●', idle: '○' };

const LOOKS: Record<string, [Tone, string?]> = {
  ok: ['ok', 'healthy'],
  warning: ['warning', 'attention'],
  critical: ['critical', 'at risk'],
  succeeded: ['ok'],
  running: ['busy'],
  failed: ['critical'],

  sent: ['ok'],
  failing: ['critical'],
  parked: ['critical'],
  dropped: ['warning'],

  online: ['ok'],
  silent: ['critical'],
  OK: ['ok'],
  RUNNING: ['busy'],
  CORRUPT: ['critical'],
  ERROR: ['warning'],
};

/** A sign and a word, so that nothing rests on colour. */
export function Status({ of }: { of: string }): ReactNode {
  const [tone, word = of] = LOOKS[of] ?? ['idle'];
  return (
    <span className={`status ${tone}`}>
      <span aria-hidden="true">{SIGNS[tone]}</span> {word}
    </span>
  );
}

export function Time({ at }: { at: string | number }): ReactNode {
  const date = new Date(at);
  const zone = useZone();
  return (
    <time dateTime={date.toISOString()} title={formatWithOffset(date.getTime(), zone)}>
      {formatTime(date.getTime(), zone)}
    </time>
  );
}

/** How long ago, or how long to come. */
export function Age({
  at,
  otherwise = '–',
}: {
  at: string | null | undefined;
  otherwise?: string;
}): ReactNode {
  const zone = useZone();
  if (!at) return <span className="quiet">{otherwise}</span>;

  const seconds = Math.round(secondsBetween(at, null));
  return (
    <time dateTime={at} title={formatWithOffset(Date.parse(at), zone)}>
      {seconds < 0 ? `in ${formatSpan(-seconds)}` : `${formatSpan(seconds)} ago`}
    </time>
  );
}

export function Labels({ of }: { of: Readonly<Record<string, string>> }): ReactNode {
  return formatLabels(of).map((label) => (
    <span key={label} className="label">
      {label}
    </span>
  ));
}

/** A fact of several lines, or none if there are no lines. */
export function linesOf(items: readonly ReactNode[]): ReactNode {
  return items.length > 0 && items.map((item, i) => <div key={i}>{item}</div>);
}

/** A fact without a value is left out. */
export function Facts({ of }: { of: Readonly<Record<string, ReactNode>> }): ReactNode {
  return (
    <dl className="facts">
      {Object.entries(of)
        .filter(([, value]) => Boolean(value) || value === 0)
        .map(([name, value]) => (
          <Fragment key={name}>
            <dt>{name}</dt>
            <dd>{value}</dd>
          </Fragment>
        ))}
    </dl>
  );
}
