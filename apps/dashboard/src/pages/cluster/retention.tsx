import { useMutation, useQuery, type UseQueryResult } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { useNavigate } from 'react-router';

import { api, bodyOf, ofCluster, type Backup, type Schemas } from '../../api/client';
import { outcomeOf } from '../../api/queries';
import { MODE_LABELS, plural, sentence } from '../../format';
import { useMay } from '../../shell/session';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Loaded } from '../../ui/states';
import { Table } from '../../ui/table';
import { Time } from '../../ui/values';
import { Words } from '../../ui/words';
import { LIMITS, LIMIT_NAMES, describeLimits } from '../policies/terms';

type Decision = Schemas['DecisionDto'];
type Limits = Schemas['KeepLimitsDto'];
type Look = Schemas['RetentionLookDto'];

/** Each look has an agent read the repository, so none is repeated unasked. */
export const ASK_ONCE = {
  refetchInterval: false,
  refetchOnWindowFocus: false,
  refetchOnReconnect: false,
} as const;

/** The API answers within ten seconds, and the same request goes on waiting for the agent. */
export async function answerOf<Answer extends object>(
  ask: () => Promise<Answer | Schemas['PendingLookDto']>,
  signal: AbortSignal,
): Promise<Answer> {
  for (;;) {
    const reply = await ask();
    if (!('waitingFor' in reply)) return reply;
    signal.throwIfAborted();
  }
}

/**
 * What the limits in force keep, as the agent's tracker decides. An answer is used again for a minute,
 * unless the backups change. Without `backups` it is always asked anew.
 */
export function useRetention(name: string, backups?: readonly Backup[]): UseQueryResult<Look> {
  const state = backups?.map(({ id, status, pin }) => [id, status, pin?.until]).join();
  const keptFor = backups ? 60_000 : 0;
  return useQuery({
    queryKey: ['retention', name, state],
    queryFn: ({ signal }) =>
      answerOf<Look>(
        () => bodyOf(api.GET('/v1/clusters/{name}/retention', ofCluster(name))),
        signal,
      ),
    staleTime: keptFor,
    gcTime: keptFor,
    ...ASK_ONCE,
  });
}

export function RetentionPreview({
  name,
  onClose,
}: {
  name: string;
  onClose: () => void;
}): ReactNode {
  const mayApply = useMay('admin');
  const navigate = useNavigate();
  const look = useRetention(name);
  const request = (body: Limits & { dryRun?: boolean }): Promise<Schemas['WorkflowDto']> =>
    bodyOf(api.POST('/v1/clusters/{name}/retentions', { ...ofCluster(name), body }));

  const trial = useMutation({
    mutationFn: async (data: FormData) => {
      const limits: Limits = Object.fromEntries(
        LIMIT_NAMES.filter((limit) => textOf(data, limit)).map((limit) => [
          limit,
          Number(textOf(data, limit)),
        ]),
      );
      return { limits, ...(await outcomeOf(request({ ...limits, dryRun: true }))).result };
    },
  });
  // Only limits whose outcome is on the screen are applied.
  const apply = useMutation({
    mutationFn: (_: FormData) => request(trial.data?.limits ?? {}),
    onSuccess: ({ id }) => void navigate(`/workflows/${id}`),
  });
  const [isTrying, setTrying] = useState(false);

  return (
    <Dialog title="What retention would do now" onClose={onClose}>
      <Loaded query={look}>
        {(inForce) => {
          const { decisions = [], expiredWalFiles = 0 } = trial.data ?? inForce;
          const doomed = plural(decisions.filter(({ keep }) => !keep).length, 'backup');
          const hasWork = expiredWalFiles > 0 || decisions.some(({ keep }) => !keep);
          const tried = describeLimits(trial.data?.limits);
          return (
            <>
              <p role="status">
                It would delete {doomed} and {plural(expiredWalFiles, 'WAL file')}. Nothing has been
                changed.
              </p>
              <p className="quiet">
                Limits in force: {describeInForce(inForce.limits) || 'none'}.
                {tried && ` For this run only: ${tried}.`}
              </p>
              <Decisions of={decisions} />
              {isTrying && (
                <Form mutation={trial} submit="Try them">
                  <fieldset>
                    <legend>Each goes before the limit in force of the same name</legend>
                    {LIMIT_NAMES.map((limit) => (
                      <Field key={limit} label={LIMITS[limit]}>
                        <input name={limit} type="number" min={1} />
                      </Field>
                    ))}
                  </fieldset>
                </Form>
              )}
              {mayApply && hasWork && (
                <Form
                  mutation={apply}
                  submit="Delete them now"
                  dangerous
                  disabled={trial.isPending || trial.isError}
                />
              )}
            </>
          );
        }}
      </Loaded>
      <div className="actions">
        {look.data && !isTrying && (
          <button onClick={() => setTrying(true)}>Try other limits</button>
        )}
        <button onClick={onClose}>Close</button>
      </div>
    </Dialog>
  );
}

function describeInForce(limits: Look['limits']): string {
  return describeLimits({
    keepDataDays: limits.days,
    keepDataGenerations: limits.generations,
    keepWalDays: limits.walDays,
    keepDaily: limits.daily,
    keepWeekly: limits.weekly,
    keepMonthly: limits.monthly,
    keepYearly: limits.yearly,
  });
}

export function Decisions({ of }: { of: readonly Decision[] }): ReactNode {
  return (
    <Table
      label="Decisions"
      rows={of.toSorted((a, b) => Number(a.keep) - Number(b.keep))}
      step={20}
      keyOf={({ backup }) => backup.id}
      columns={{
        Backup: ({ backup }) => (
          <span className="unbroken">
            {MODE_LABELS[backup.mode]} <Time at={backup.startedAt} />
          </span>
        ),
        Fate: ({ keep }) => (keep ? 'keep' : <strong>delete</strong>),
        Why: ({ reason }) => <Words of={sentence(reason)} />,
      }}
    />
  );
}
