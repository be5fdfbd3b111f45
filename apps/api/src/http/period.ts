import { PgmusterError } from '#common/errors';
import { parseTimeOrAge } from '#common/time';

import { Text } from './fields.js';
import { PageQuery } from './paging.js';

const FORMS = 'a time or a date with its offset or zone, or an age such as `30d`';
export const SINCE = `From this moment on: ${FORMS}.`;
export const UNTIL = `Up to the end of this moment: ${FORMS}.`;

/** A list that can be narrowed to a period. */
export class DatedPageQuery extends PageQuery {
  @Text(SINCE)
  since?: string;

  @Text(UNTIL)
  until?: string;
}

/** An end that was not given is open. `until` is the first moment that is left out. */
export interface Period {
  readonly since: Date | undefined;
  readonly until: Date | undefined;
}

export function periodOf(typed: { since?: string; until?: string }): Period {
  const read = (text: string | undefined, side: 'start' | 'end'): Date | undefined =>
    text === undefined ? undefined : new Date(parseTimeOrAge(text, { needsOffset: true })[side]);
  const since = read(typed.since, 'start');
  const until = read(typed.until, 'end');
  if (since && until && since >= until) throw emptyPeriod(since, until);
  return { since, until };
}

export function emptyPeriod(since: Date, until: Date): PgmusterError {
  return new PgmusterError('INVALID_REQUEST', 'the period ends before it begins', {
    facts: { since: since.toISOString(), until: until.toISOString() },
    hint: 'Give a time in the past as `since`, and a later one as `until`.',
  });
}
