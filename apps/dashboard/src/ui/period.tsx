import type { ReactNode } from 'react';

import { useZone } from '../shell/preferences';
import { zoneName } from '../time';
import { Field } from './form';
import { useParameter } from './use-parameter';

/** As the API takes it. Both days count whole, in the reader's zone. */
export interface Period {
  readonly since: string | undefined;
  readonly until: string | undefined;
}

/** While a year is being typed, the field holds one such as 0002. */
const DAY = /^[12]\d{3}-\d\d-\d\d$/;

/** Two days that live in the address, and the fields that set them. */
export function usePeriod(firstDay = ''): [Period, ReactNode] {
  const zone = zoneName(useZone());
  const [from, setFrom] = useParameter('from');
  const [to, setTo] = useParameter('to');
  const inZone = (day: string): string | undefined =>
    DAY.test(day) ? `${day} ${zone}` : undefined;

  const fields = (
    <>
      <Field label="From">
        <DayInput value={from || firstDay} onChange={setFrom} />
      </Field>
      <Field label="To">
        <DayInput value={to} onChange={setTo} />
      </Field>
    </>
  );
  return [{ since: inZone(from) ?? inZone(firstDay), until: inZone(to) }, fields];
}

function DayInput({
  id,
  value,
  onChange,
}: {
  id?: string;
  value: string;
  onChange: (day: string) => void;
}): ReactNode {
  // The field is empty while a part of it is retyped, so a value forced on it would undo the typing.
  return (
    <input
      id={id}
      type="date"
      max="2999-12-31"
      defaultValue={value}
      onChange={({ target }) => onChange(target.value)}
    />
  );
}
