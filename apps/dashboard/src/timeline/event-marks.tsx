import { useState, type ReactNode } from 'react';
import { createPortal } from 'react-dom';

import type { WalEvent } from '../api/client';
import { plural } from '../format';
import { Dialog } from '../ui/form';
import { Table } from '../ui/table';
import { Time } from '../ui/values';
import { describeEvent, groupEvents, keyOf } from './events';

/** The width of a mark with a count in it, and a gap. In pixels. */
const SPACING = 28;

function isHarmless({ kind }: Pick<WalEvent, 'kind'>): boolean {
  return kind === 'rewrite' || kind === 'restore-point';
}

/** One that loses rows is filled. */
export function EventMark(event: Pick<WalEvent, 'kind'>): ReactNode {
  return (
    <path className={isHarmless(event) ? 'mark hollow' : 'mark event'} d="M0 -6L5 0L0 6L-5 0Z" />
  );
}

function GroupMark({ events }: { events: readonly WalEvent[] }): ReactNode {
  return (
    <g className={events.every(isHarmless) ? 'event-group harmless' : 'event-group'}>
      <rect x={-13} y={-8} width={26} height={16} rx={8} />
      <text y={4} textAnchor="middle">
        {events.length > 99 ? '99+' : events.length}
      </text>
    </g>
  );
}

interface EventMarksProps {
  readonly events: readonly WalEvent[];
  readonly x: (time: number) => number;
  readonly y: number;
  readonly onChoose?: (event: WalEvent) => void;
}

/** The list below the picture has the same events for the keyboard and for screen readers. */
export function EventMarks({ events, x, y, onChoose }: EventMarksProps): ReactNode {
  const [opened, open] = useState<readonly WalEvent[]>();
  const choose = (event: WalEvent): void => {
    open(undefined);
    onChoose?.(event);
  };

  return (
    <g aria-hidden="true">
      {groupEvents(events, x, SPACING).map((group) => {
        const [first, second] = group.events as [WalEvent, WalEvent?];
        return (
          <g
            key={keyOf(first)}
            className="event-mark"
            transform={`translate(${group.x} ${y})`}
            onClick={() => (second ? open(group.events) : choose(first))}
          >
            <title>{second ? plural(group.events.length, 'event') : describeEvent(first)}</title>
            <circle r={9} className="halo" />
            {second ? <GroupMark events={group.events} /> : <EventMark kind={first.kind} />}
          </g>
        );
      })}
      {opened &&
        createPortal(
          <Dialog title={`${opened.length} events close together`} onClose={() => open(undefined)}>
            <EventTable label="Close events" events={opened} onChoose={choose} />
            <div className="actions">
              <button onClick={() => open(undefined)}>Close</button>
            </div>
          </Dialog>,
          document.body,
        )}
    </g>
  );
}

interface EventTableProps {
  readonly label: string;
  readonly events: readonly WalEvent[];
  readonly onChoose: (event: WalEvent) => void;
}

export function EventTable({ label, events, onChoose }: EventTableProps): ReactNode {
  return (
    <Table
      label={label}
      rows={events}
      step={10}
      keyOf={keyOf}
      columns={{
        Committed: (event) => (
          <button className="link" onClick={() => onChoose(event)}>
            <Time at={event.time} />
          </button>
        ),
        Event: (event) => <span className="wide">{describeEvent(event)}</span>,
        Database: ({ database }) => database ?? '–',
        Transaction: ({ xid }) => xid ?? '–',
      }}
    />
  );
}
