import type { ReactNode } from 'react';

import type { WalEvent } from '../api/client';
import { describeEvent, keyOf } from './events';

/** One that loses rows is filled. */
export function EventMark({ kind }: Pick<WalEvent, 'kind'>): ReactNode {
  const isHarmless = kind === 'rewrite' || kind === 'restore-point';
  return <path className={isHarmless ? 'mark hollow' : 'mark event'} d="M0 -6L5 0L0 6L-5 0Z" />;
}

interface EventMarksProps {
  readonly events: readonly WalEvent[];
  readonly x: (time: number) => number;
  readonly y: number;
  readonly onChoose?: (event: WalEvent) => void;
}

/** The list below the picture has the same events for the keyboard and for screen readers. */
export function EventMarks({ events, x, y, onChoose }: EventMarksProps): ReactNode {
  return (
    <g aria-hidden="true">
      {events.toReversed().map((event) => (
        <g
          key={keyOf(event)}
          className="event-mark"
          transform={`translate(${x(Date.parse(event.time))} ${y})`}
          onClick={() => onChoose?.(event)}
        >
          <title>{describeEvent(event)}</title>
          <circle r={9} className="halo" />
          <EventMark kind={event.kind} />
        </g>
      ))}
    </g>
  );
}
