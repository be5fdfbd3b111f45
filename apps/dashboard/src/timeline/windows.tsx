import type { ReactNode } from 'react';

import type { Cluster } from '../api/client';
import { formatSpan } from '../format';
import { useZone } from '../shell/preferences';
import { zoneName } from '../time';
import { Age, Time } from '../ui/values';
import { nameGeneration, otherGenerations, type Generation } from './generations';
import { livingOf, secondWithin } from './model';

/** A time is shown without its fraction, and the second in which a window begins lies partly before it. */
function firstSecondOf({ from, to }: { from: { time: string }; to: { time: string } }): number {
  return secondWithin({ from: Date.parse(from.time), to: Date.parse(to.time) }, 0);
}

function Earlier({ of }: { of: Generation }): ReactNode {
  return livingOf(of.timelines)?.windows.map((window) => (
    <p key={window.from.lsn}>
      {nameGeneration(of)}, can be restored as a copy, from <Time at={firstSecondOf(window)} /> to{' '}
      <Time at={window.to.time} />.
    </p>
  ));
}

/** The answer to "can I restore, and to when?", in words. */
export function Windows({ cluster }: { cluster: Cluster }): ReactNode {
  const { timelines, recoverableUntil, secondsAtRisk, archiver } = cluster;
  const zone = useZone();
  const earlier = otherGenerations(cluster).map((one) => <Earlier key={one.generation} of={one} />);
  if (recoverableUntil === null && earlier.length === 0) {
    return <p className="note verdict critical">Nothing can be restored.</p>;
  }
  if (recoverableUntil === null) {
    return (
      <div className="note critical">
        <p className="verdict">Nothing since pg_upgrade can be restored.</p>
        {earlier}
      </div>
    );
  }

  const [newest, ...others] = timelines
    .flatMap(({ timeline, living, windows }) =>
      windows.map((window) => ({ timeline, living: Number(living ?? 0), ...window })),
    )
    .sort((a, b) => b.living - a.living || b.to.time.localeCompare(a.to.time));
  return (
    <div className="note">
      <p className="verdict">
        Restorable from <Time at={firstSecondOf(newest!)} /> to <Time at={recoverableUntil} />{' '}
        {zoneName(zone)}, which is <Age at={recoverableUntil} />.
      </p>
      <p>
        {secondsAtRisk === 0 ? 'No commit' : `Up to ${formatSpan(secondsAtRisk ?? 0)} of commits`}{' '}
        could be lost with the host now
        {archiver?.stream?.state === 'streaming' &&
          `: WAL is streamed${archiver.stream.synchronous ? ', and commits wait for it' : ''}`}
        .
      </p>
      {earlier}
      {others.length > 0 && (
        <details>
          <summary>
            Also {others.length} earlier {others.length === 1 ? 'window' : 'windows'}
          </summary>
          <ul>
            {others.map(({ timeline, from, to }) => (
              <li key={`${timeline} ${from.lsn}`}>
                <Time at={firstSecondOf({ from, to })} /> to <Time at={to.time} />, on timeline{' '}
                {timeline}
              </li>
            ))}
          </ul>
        </details>
      )}
    </div>
  );
}
