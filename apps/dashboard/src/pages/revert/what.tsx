import { useState, type ReactNode } from 'react';

import { useZone } from '../../shell/preferences';
import { formatTime, formatWithOffset, zoneName, type Zone } from '../../time';
import { Field } from '../../ui/form';
import { momentIn } from '../../ui/moment-field';
import { KINDS, type ChangeKind, type RevertRequest } from './address';

/** The fields as they are typed. */
interface Typed {
  readonly database: string;
  readonly isSpan: boolean;
  readonly xids: string;
  readonly tables: string;
  readonly kind: ChangeKind;
  readonly since: string;
  readonly until: string;
}

export interface What {
  readonly typed: Typed;
  readonly change: (fields: Partial<Typed>) => void;
  /** The fields that pick the transactions. */
  readonly request: RevertRequest;
  /** What must be typed first, if anything. */
  readonly missing: string | undefined;
}

/** Which transactions to take back. A time from `linked` stays exact until its field is edited. */
export function useWhat(linked: RevertRequest): What {
  const zone = useZone();
  const [edited, setEdited] = useState<Partial<Typed>>({});
  const typed: Typed = {
    database: linked.database ?? '',
    isSpan: linked.since !== undefined,
    xids: linked.xids?.join(', ') ?? '',
    tables: linked.tables?.join('\n') ?? '',
    kind: linked.kind && Object.hasOwn(KINDS, linked.kind) ? linked.kind : 'delete',
    since: shown(linked.since, zone),
    until: shown(linked.until, zone),
    ...edited,
  };

  const timeOf = (name: 'since' | 'until'): string | undefined => {
    if (edited[name] === undefined) return linked[name];
    const moment = momentIn(edited[name], zone);
    return moment && 'time' in moment ? moment.text : undefined;
  };
  const tables = typed.tables.split('\n').flatMap((line) => line.trim() || []);
  const xids = typed.xids.split(/[\s,]+/).filter(Boolean);
  const request: RevertRequest = {
    database: typed.database.trim(),
    tables: tables.length > 0 ? tables : undefined,
    ...(typed.isSpan
      ? { since: timeOf('since'), until: timeOf('until'), kind: typed.kind }
      : { xids }),
  };

  const missing = [
    !request.database && 'Give the database first.',
    !typed.isSpan && xids.length === 0 && 'Give a transaction first.',
    typed.isSpan && tables.length === 0 && 'Give the table first.',
    typed.isSpan && !(request.since && request.until) && 'Give both times first.',
  ].find((text) => text !== false);
  return { typed, change: (fields) => setEdited({ ...edited, ...fields }), request, missing };
}

function shown(time: string | undefined, zone: Zone): string {
  const instant = Date.parse(time ?? '');
  return Number.isNaN(instant) ? (time ?? '') : formatTime(instant, zone);
}

export function WhatChoice({ of: { typed, change } }: { of: What }): ReactNode {
  return (
    <>
      <div className="filters">
        <Field label="Database">
          <input
            value={typed.database}
            spellCheck={false}
            onChange={({ target }) => change({ database: target.value })}
          />
        </Field>
        <Field label="Take back">
          <select
            value={typed.isSpan ? 'span' : 'xids'}
            onChange={({ target }) => change({ isSpan: target.value === 'span' })}
          >
            <option value="xids">transactions, by their ids</option>
            <option value="span">the transactions of a span of time</option>
          </select>
        </Field>
        {!typed.isSpan && (
          <Field label="Transactions" help="As the events name them, with commas between.">
            <input value={typed.xids} onChange={({ target }) => change({ xids: target.value })} />
          </Field>
        )}
        {typed.isSpan && (
          <>
            <TimeField label="From" value={typed.since} onChange={(since) => change({ since })} />
            <TimeField label="Until" value={typed.until} onChange={(until) => change({ until })} />
          </>
        )}
      </div>
      <div className="filters">
        <Field
          label={typed.isSpan ? 'Table' : 'Only these tables'}
          help={
            typed.isSpan
              ? 'It picks the transactions. All that they did is taken back, in other tables too.'
              : 'One a line. While this is empty, every table that they touched.'
          }
        >
          <textarea
            rows={1}
            spellCheck={false}
            value={typed.tables}
            onChange={({ target }) => change({ tables: target.value })}
          />
        </Field>
        {typed.isSpan && (
          <Field label="Those that">
            <select
              value={typed.kind}
              onChange={({ target }) => change({ kind: target.value as ChangeKind })}
            >
              {Object.entries(KINDS).map(([kind, words]) => (
                <option key={kind} value={kind}>
                  {words}
                </option>
              ))}
            </select>
          </Field>
        )}
      </div>
    </>
  );
}

function TimeField({
  label,
  value,
  onChange,
}: {
  label: string;
  value: string;
  onChange: (text: string) => void;
}): ReactNode {
  const zone = useZone();
  const moment = momentIn(value, zone);
  let help: ReactNode = `In ${zoneName(zone)}, as 2026-03-04 15:30:00.`;
  if (moment && 'time' in moment) help = `That is ${formatWithOffset(moment.time, zone)}.`;
  else if (moment) help = <strong>{moment.problem}</strong>;

  return (
    <Field label={label} help={help}>
      <input value={value} onChange={({ target }) => onChange(target.value)} />
    </Field>
  );
}
