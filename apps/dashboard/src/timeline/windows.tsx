import type { ReactNode } from 'react';

import type { Cluster } from '../api/client';
import { useZone } from '../shell/preferences';
import { zoneName } from '../time';
import { Age, Time } from '../ui/values';

/** The answer to "can I restore, and to when?", in words. */
export function Windows({
  cluster: { timelines, recoverableUntil },
}: {
  cluster: Cluster;
}): ReactNode {
  const zone = useZone();
  if (recoverableUntil === null) {
    return <p className="note verdict critical">Nothing can be restored.</p>;
  }

  const [newest, ...others] = timelines
    .flatMap(({ timeline, windows }) => windows.map((window) => ({ timeline, ...window })))
    .sort((a, b) => b.to.time.localeCompare(a.to.time));
  return (
    <div className="note">
      <p className="verdict">
        Restorable from <Time at={newest!.from.time} /> to <Time at={newest!.to.time} />{' '}
        {zoneName(zone)}, which is <Age at={newest!.to.time} />.
      </p>
      {others.length > 0 && (
        <details>
          <summary>
            Also {others.length} earlier {others.length === 1 ? 'window' : 'windows'}
          </summary>
          <ul>
            {others.map(({ timeline, from, to }) => (
              <li key={`${timeline} ${from.lsn}`}>
                <Time at={from.time} /> to <Time at={to.time} />, on timeline {timeline}
              </li>
            ))}
          </ul>
        </details>
      )}
    </div>
  );
}
