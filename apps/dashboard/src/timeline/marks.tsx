import type { ReactNode } from 'react';

import type { Backup } from '../api/client';
import { EventMark } from './event-marks';

/** From the top of a lane. */
export const MARK_HEIGHTS = { full: 32, incremental: 52, archive: 72 } as const;

/** The shape gives the mode. One that is not validated is hollow, and a bad one is a cross. */
export function Mark({ mode, status }: Pick<Backup, 'mode' | 'status'>): ReactNode {
  if (status === 'CORRUPT' || status === 'ERROR') {
    return <path className="mark bad" d="M-5 -5L5 5M-5 5L5 -5" />;
  }

  const className = `mark ${mode} ${status === 'OK' ? '' : 'hollow'}`;
  if (mode === 'full') {
    return <rect className={className} x={-6.5} y={-6.5} width={13} height={13} rx={2} />;
  }
  return mode === 'incremental' ? (
    <circle className={className} r={5} />
  ) : (
    <path className={className} d="M0 -4L4 3.5H-4Z" />
  );
}

const ENTRIES: Record<string, ReactNode> = {
  FULL: <Mark mode="full" status="OK" />,
  INCR: <Mark mode="incremental" status="OK" />,
  ARCH: <Mark mode="archive" status="OK" />,
  'not validated': <Mark mode="incremental" status="DONE" />,
  bad: <Mark mode="full" status="CORRUPT" />,
  event: <EventMark kind="delete" />,
  restorable: <rect className="window" x={-8} y={-5} width={16} height={10} rx={2} />,
  gap: <path className="gap" fill="none" d="M-7 -5h14v10h-14zM-7 5L-1 -5M1 5L7 -5" />,
};

export function Legend(): ReactNode {
  return (
    <ul className="legend" aria-label="Legend">
      {Object.entries(ENTRIES).map(([name, shape]) => (
        <li key={name}>
          <svg width={16} height={16} viewBox="-8 -8 16 16" aria-hidden="true">
            {shape}
          </svg>{' '}
          {name}
        </li>
      ))}
    </ul>
  );
}
