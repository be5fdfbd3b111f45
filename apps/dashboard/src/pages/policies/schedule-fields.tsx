import { keepPreviousData, useQuery } from '@tanstack/react-query';
import { useEffect, useState, type ReactNode } from 'react';

import { ApiError, api, bodyOf } from '../../api/client';
import type { Policy } from '../../api/policies';
import { sentence } from '../../format';
import { zoneName } from '../../time';
import { Field } from '../../ui/form';
import { Facts } from '../../ui/values';
import { Words } from '../../ui/words';
import { NextRuns } from './facts';

const TYPING_PAUSE = 300;

/** The schedules and their zone, with the next runs of each as it is typed. */
export function ScheduleFields({ policy }: { policy: Policy | undefined }): ReactNode {
  const [crons, setCrons] = useState(policy?.schedules ?? {});
  const [timezone, setTimezone] = useState(policy ? (policy.timezone ?? '') : zoneName('local'));
  const filled = TASKS.filter((task) => crons[task]?.trim());

  return (
    <>
      <fieldset>
        <legend>Schedules in cron form: 0 2 * * * is 02:00 each day</legend>
        {TASKS.map((task) => (
          <Field key={task} label={task}>
            <input
              name={task}
              value={crons[task] ?? ''}
              onChange={({ target }) => setCrons({ ...crons, [task]: target.value })}
            />
          </Field>
        ))}
        <Field label="Time zone">
          <input
            name="timezone"
            value={timezone}
            onChange={({ target }) => setTimezone(target.value)}
            placeholder="UTC"
          />
        </Field>
        <Field label="Spread over">
          <input name="spread" defaultValue={policy?.spread} placeholder="5m" />
        </Field>
      </fieldset>
      <div role="status" aria-label="Next runs">
        <Facts
          of={Object.fromEntries(
            filled.map((task) => [
              `Next ${task}`,
              <Preview key={task} cron={crons[task]!.trim()} timezone={timezone.trim() || 'UTC'} />,
            ]),
          )}
        />
      </div>
    </>
  );
}

function Preview(typed: { cron: string; timezone: string }): ReactNode {
  const query = { cron: useSettled(typed.cron), timezone: useSettled(typed.timezone) };
  const { data, error } = useQuery({
    queryKey: ['schedule', query],
    queryFn: () => bodyOf(api.GET('/v1/schedules/preview', { params: { query } })),
    placeholderData: keepPreviousData,
    refetchInterval: false,
  });

  if (error instanceof ApiError && error.status === 400) {
    return 'cron' in error.problem.facts
      ? 'Never: give five fields, for the minute, hour, day, month and weekday.'
      : 'Never: give a time zone such as Europe/Berlin.';
  }
  if (error) return `Not known: ${error.message}.`;
  return (
    data && (
      <>
        <NextRuns of={data.nextRuns.slice(0, 3)} />
        {data.warning && (
          <p className="note warning">
            <Words of={sentence(data.warning)} />
          </p>
        )}
      </>
    )
  );
}

/** The text as it was when typing last paused. */
function useSettled(text: string): string {
  const [settled, setSettled] = useState(text);
  useEffect(() => {
    const timer = setTimeout(() => setSettled(text), TYPING_PAUSE);
    return () => clearTimeout(timer);
  }, [text]);
  return settled;
}
