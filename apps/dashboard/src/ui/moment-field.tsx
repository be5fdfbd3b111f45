import type { ReactNode } from 'react';

import { useZone } from '../shell/preferences';
import { formatTime, parseMoment, zoneName, type Moment, type Zone } from '../time';
import { Field } from './form';

/** Undefined for an empty field. */
export function momentIn(typed: string, zone: Zone): Moment | undefined {
  return typed.trim() === '' ? undefined : parseMoment(typed, zone);
}

/** A moment to restore to, which is the latest while the field is empty. */
export function MomentField({
  value,
  onChange,
  whenEmpty,
}: {
  value: string;
  onChange: (text: string) => void;
  whenEmpty: string;
}): ReactNode {
  const zone = useZone();
  const moment = momentIn(value, zone);
  const help = !moment ? (
    whenEmpty
  ) : 'problem' in moment ? (
    <strong>{moment.problem}</strong>
  ) : (
    `That is ${formatTime(moment.time, 'utc')} UTC.`
  );
  return (
    <Field label={`Moment, in ${zoneName(zone)}`} help={help}>
      <input
        className="long"
        value={value}
        aria-invalid={moment !== undefined && 'problem' in moment}
        placeholder="the latest"
        onChange={({ target }) => onChange(target.value)}
      />
    </Field>
  );
}
