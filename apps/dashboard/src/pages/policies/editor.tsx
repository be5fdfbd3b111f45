import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { useAgents } from '../../api/agents';
import { ApiError, api, bodyOf, ofCluster } from '../../api/client';
import { getPolicy, type Policy, type PolicyPreview } from '../../api/policies';
import { queryClient } from '../../api/queries';
import { formatLabels } from '../../format';
import { Dialog, Field, Form } from '../../ui/form';
import { Failure } from '../../ui/states';
import { savePolicy } from './save';
import { ScheduleFields } from './schedule-fields';
import { LIMITS, LIMIT_NAMES, SOURCES, describeSubject } from './terms';

interface EditorProps {
  /** Unset for a new policy. */
  readonly of: PolicyPreview | undefined;
  /** Set on a cluster's page, where a change may make a policy of the cluster's own. */
  readonly cluster?: string;
  readonly onSaved?: (name: string) => void;
  readonly onClose: () => void;
}

export function PolicyEditor({ of, cluster, onSaved, onClose }: EditorProps): ReactNode {
  // The page goes on polling, and the form must be judged against what its user has seen.
  const [base, setBase] = useState(of);
  const policy = base?.policy;

  const save = useMutation({
    mutationFn: (data: FormData) => savePolicy(data, base, cluster),
    onSuccess: async (name) => {
      await queryClient.invalidateQueries();
      onClose();
      onSaved?.(name);
    },
  });
  const reload = useMutation({
    mutationFn: async () => {
      const name =
        cluster === undefined
          ? policy!.name
          : (await bodyOf(api.GET('/v1/clusters/{name}', ofCluster(cluster)))).policy;
      return name === null ? undefined : getPolicy(name);
    },
    onSuccess: (saved) => {
      setBase(saved);
      save.reset();
    },
  });
  const isOutdated =
    save.error instanceof ApiError &&
    save.error.problem.code === 'CONFLICT' &&
    (base !== undefined || cluster !== undefined);

  const newTitle = cluster === undefined ? 'A new policy' : `A policy for ${cluster}`;
  return (
    <Dialog title={policy ? `The policy ${policy.name}` : newTitle} onClose={onClose}>
      <Form key={base?.revision} mutation={save} submit="Save" onCancel={onClose}>
        {cluster === undefined ? (
          <Subject policy={policy} />
        ) : (
          policy?.selector && (
            <Field label="Change it for">
              <select name="scope">
                <option value="own">only {cluster}, as a policy of its own</option>
                <option value="shared">{describeSubject(policy)}</option>
              </select>
            </Field>
          )
        )}
        <ScheduleFields policy={policy} />
        <fieldset>
          <legend>Keep; the next backup or retention run deletes what no limit keeps</legend>
          {LIMIT_NAMES.map((limit) => (
            <Field key={limit} label={LIMITS[limit]}>
              <input name={limit} type="number" min={1} defaultValue={policy?.retention?.[limit]} />
            </Field>
          ))}
        </fieldset>
        <Field label="Back up from">
          <select name="backupFrom" defaultValue={policy?.backupFrom}>
            {Object.entries(SOURCES).map(([source, label]) => (
              <option key={source} value={source === 'primary' ? '' : source}>
                {label}
              </option>
            ))}
          </select>
        </Field>
        <DrillAgent present={policy?.drillAgent} cluster={cluster ?? policy?.cluster} />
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
        {isOutdated && (
          <p>
            <button type="button" onClick={() => reload.mutate()}>
              Drop my changes, and load the saved policy
            </button>
          </p>
        )}
        <Failure error={reload.error} />
      </Form>
    </Dialog>
  );
}

function Subject({ policy }: { policy: Policy | undefined }): ReactNode {
  const [isOfOne, setOfOne] = useState(policy?.cluster !== undefined);
  return (
    <>
      {!policy && (
        <Field label="Name">
          <input name="name" required maxLength={63} />
        </Field>
      )}
      <Field label="It is for">
        <select
          value={isOfOne ? 'one' : 'some'}
          onChange={({ target }) => setOfOne(target.value === 'one')}
        >
          <option value="some">the clusters with some labels</option>
          <option value="one">one cluster</option>
        </select>
      </Field>
      {isOfOne ? (
        <Field key="cluster" label="Cluster">
          <input name="cluster" required defaultValue={policy?.cluster} />
        </Field>
      ) : (
        <Field
          key="selector"
          label="Labels"
          help="Such as env=prod, tier=gold. With none, it is for every cluster."
        >
          <input name="selector" defaultValue={formatLabels(policy?.selector ?? {}).join(', ')} />
        </Field>
      )}
    </>
  );
}

/** Only an agent that serves the cluster can drill it, so no other is offered. */
function DrillAgent({ present, cluster }: { present?: string; cluster?: string }): ReactNode {
  const { data: agents } = useAgents();
  const able = (agents ?? [])
    .filter(({ clusters }) => cluster === undefined || clusters.includes(cluster))
    .map(({ name }) => name);
  const names = [...new Set([present ?? [], able].flat())];
  return (
    <Field label="Drill on the agent">
      <select name="drillAgent" defaultValue={present}>
        <option value="">the cluster's own</option>
        {names.map((name) => (
          <option key={name} value={name}>
            {agents && !able.includes(name) ? `${name}, which does not serve it` : name}
          </option>
        ))}
      </select>
    </Field>
  );
}
