import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { api, bodyOf, type Cluster, type Schemas } from '../../api/client';
import { queryClient } from '../../api/queries';
import { formatLabels } from '../../format';
import { useMay } from '../../shell/session';
import { zoneName } from '../../time';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Section } from '../../ui/states';
import { Facts } from '../../ui/values';

type Policy = Schemas['PolicyDto'];

const LIMITS: Record<keyof Schemas['KeepLimitsDto'], string> = {
  keepDataDays: 'days',
  keepDataGenerations: 'generations',
  keepWalDays: 'days of WAL',
  keepDaily: 'daily',
  keepWeekly: 'weekly',
  keepMonthly: 'monthly',
  keepYearly: 'yearly',
};
const LIMIT_NAMES = Object.keys(LIMITS) as Array<keyof typeof LIMITS>;

const SOURCES: Record<NonNullable<Policy['backupFrom']>, string> = {
  primary: 'the primary',
  standby: 'a standby',
  'prefer-standby': 'a standby, or else the primary',
};

export function PolicySection({ cluster }: { cluster: Cluster }): ReactNode {
  const [isEditing, setEditing] = useState(false);
  const mayEdit = useMay('fleet admin');
  const name = cluster.policy;
  const { data: policy } = useQuery({
    queryKey: ['policy', name],
    queryFn: () => bodyOf(api.GET('/v1/policies/{name}', { params: { path: { name: name! } } })),
    enabled: name !== null,
  });

  const button = mayEdit && (name === null || policy) && (
    <button onClick={() => setEditing(true)}>{policy ? 'Edit the policy' : 'Add a policy'}</button>
  );
  return (
    <Section title="Policy" actions={button}>
      {isEditing && (
        <PolicyEditor cluster={cluster} policy={policy} onClose={() => setEditing(false)} />
      )}
      {name === null && <p className="quiet">It has none, so nothing runs by itself.</p>}
      {policy && (
        <Facts
          of={{
            Name: policy.name,
            ...Object.fromEntries(
              TASKS.map((task) => [
                task,
                policy.schedules?.[task] && <code>{policy.schedules[task]}</code>,
              ]),
            ),
            'Time zone': policy.timezone ?? 'UTC',
            Keeps: LIMIT_NAMES.flatMap((limit) =>
              policy.retention?.[limit] ? `${policy.retention[limit]} ${LIMITS[limit]}` : [],
            ).join(', '),
            RPO: policy.rpo,
            'Oldest last backup': policy.maxAge,
            'Backups are started': policy.backupsElsewhere && 'elsewhere',
            'Backs up from': policy.backupFrom && SOURCES[policy.backupFrom],
          }}
        />
      )}
    </Section>
  );
}

function PolicyEditor({
  cluster,
  policy,
  onClose,
}: {
  cluster: Cluster;
  policy: Policy | undefined;
  onClose: () => void;
}): ReactNode {
  const save = useMutation({
    mutationFn: async (data: FormData) => {
      const number = (field: string): number | undefined =>
        textOf(data, field) === undefined ? undefined : Number(textOf(data, field));
      const isOwn = !policy || textOf(data, 'scope') === 'own';
      const body = {
        ...(isOwn
          ? { cluster: cluster.name }
          : { cluster: policy.cluster, selector: policy.selector }),
        ...Object.fromEntries(
          ['timezone', 'spread', 'rpo', 'maxAge', 'drillAgent', 'backupFrom'].map((field) => [
            field,
            textOf(data, field),
          ]),
        ),
        backupsElsewhere: data.has('backupsElsewhere') || undefined,
        schedules: Object.fromEntries(TASKS.map((task) => [task, textOf(data, task)])),
        retention: Object.fromEntries(LIMIT_NAMES.map((limit) => [limit, number(limit)])),
      };
      const name = isOwn ? await freeName(cluster.name) : policy.name;
      return bodyOf(api.PUT('/v1/policies/{name}', { params: { path: { name } }, body }));
    },
    onSuccess: () => queryClient.invalidateQueries().then(onClose),
  });

  return (
    <Dialog
      title={policy ? `The policy ${policy.name}` : `A policy for ${cluster.name}`}
      onClose={onClose}
    >
      <Form mutation={save} submit="Save" onCancel={onClose}>
        {policy?.selector && (
          <Field label="Change it for">
            <select name="scope">
              <option value="own">only {cluster.name}, as a policy of its own</option>
              <option value="shared">
                every cluster
                {formatLabels(policy.selector).map(
                  (label, i) => `${i === 0 ? ' with' : ','} ${label}`,
                )}
              </option>
            </select>
          </Field>
        )}
        <fieldset>
          <legend>Schedules in cron form: 0 2 * * * is 02:00 each day</legend>
          {TASKS.map((task) => (
            <Field key={task} label={task}>
              <input name={task} defaultValue={policy?.schedules?.[task]} />
            </Field>
          ))}
          <Field label="Time zone">
            <input
              name="timezone"
              defaultValue={policy ? policy.timezone : zoneName('local')}
              placeholder="UTC"
            />
          </Field>
          <Field label="Spread over">
            <input name="spread" defaultValue={policy?.spread} placeholder="5m" />
          </Field>
          <Field label="Back up from">
            <select name="backupFrom" defaultValue={policy?.backupFrom}>
              {Object.entries(SOURCES).map(([source, label]) => (
                <option key={source} value={source === 'primary' ? '' : source}>
                  {label}
                </option>
              ))}
            </select>
          </Field>
          <Field label="Drill on the agent">
            <input name="drillAgent" defaultValue={policy?.drillAgent} />
          </Field>
        </fieldset>
        <fieldset>
          <legend>Keep; the next backup deletes what no limit keeps</legend>
          {LIMIT_NAMES.map((limit) => (
            <Field key={limit} label={LIMITS[limit]}>
              <input name={limit} type="number" min={1} defaultValue={policy?.retention?.[limit]} />
            </Field>
          ))}
        </fieldset>
        <Field label="RPO" help="How old the newest recoverable point may be, such as 15m.">
          <input name="rpo" defaultValue={policy?.rpo} />
        </Field>
        <Field
          label="Oldest last backup"
          help="How old the last backup may be, such as 8d. By default the schedules say, or else it is 26h."
        >
          <input name="maxAge" defaultValue={policy?.maxAge} />
        </Field>
        <label>
          <input
            type="checkbox"
            name="backupsElsewhere"
            defaultChecked={policy?.backupsElsewhere}
          />
          Backups are started elsewhere, such as by cron
        </label>
      </Form>
    </Dialog>
  );
}

/** A new policy must not replace another that happens to have the cluster's name. */
async function freeName(cluster: string): Promise<string> {
  for (let number = 1; ; number++) {
    const name = number === 1 ? cluster : `${cluster.slice(0, 58)}-${number}`;
    if (!(await api.GET('/v1/policies/{name}', { params: { path: { name } } })).response.ok) {
      return name;
    }
  }
}
