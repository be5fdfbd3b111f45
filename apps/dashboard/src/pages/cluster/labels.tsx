import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { api, bodyOf, ofCluster, type Schemas } from '../../api/client';
import { queryClient } from '../../api/queries';
import { refusal } from '../../api/refusal';
import { parseLabels } from '../../format';
import { useMay } from '../../shell/session';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Loaded } from '../../ui/states';
import { Facts, Labels } from '../../ui/values';

type Origin = Schemas['LabelDto'];
type Request = Schemas['LabelRequestDto'];

export function LabelsButton({ name }: { name: string }): ReactNode {
  const [isEditing, setEditing] = useState(false);
  if (!useMay('fleet admin')) return null;
  return (
    <>
      <button onClick={() => setEditing(true)}>Edit the labels</button>
      {isEditing && <LabelsDialog name={name} onClose={() => setEditing(false)} />}
    </>
  );
}

function LabelsDialog({ name, onClose }: { name: string; onClose: () => void }): ReactNode {
  const labels = useQuery({
    queryKey: ['labels', name],
    queryFn: () => bodyOf(api.GET('/v1/clusters/{name}/labels', ofCluster(name))),
    gcTime: 0,
    refetchInterval: false,
    refetchOnWindowFocus: false,
    refetchOnReconnect: false,
  });
  const send = (body: Request): Promise<Schemas['RelabelledDto']> =>
    bodyOf(api.PATCH('/v1/clusters/{name}/labels', { ...ofCluster(name), body }));

  // Labels decide the policy and who reaches the cluster, so a change is shown before it is made.
  const check = useMutation({
    mutationFn: async (data: FormData) => {
      const request = requestOf(data, labels.data!.origins);
      return { request, outcome: await send({ ...request, dryRun: true }) };
    },
  });
  const save = useMutation({
    mutationFn: (_: FormData) => send(check.data!.request),
    onSuccess: () => {
      onClose();
      void queryClient.invalidateQueries({ queryKey: ['cluster'] });
      void queryClient.invalidateQueries({ queryKey: ['retention'] });
    },
  });

  return (
    <Dialog title={`The labels of ${name}`} onClose={onClose}>
      <Loaded query={labels}>
        {({ origins }) => (
          <div onChange={() => check.reset()}>
            <Form mutation={check} submit="Check the change" onCancel={onClose}>
              <LabelFields origins={origins} />
            </Form>
          </div>
        )}
      </Loaded>
      <div role="status">{check.data && <Outcome of={check.data.outcome} />}</div>
      {check.data && <Form mutation={save} submit="Save" />}
    </Dialog>
  );
}

function LabelFields({ origins }: { origins: readonly Origin[] }): ReactNode {
  const [isReset, setReset] = useState(false);
  return (
    <>
      {origins.map((origin, i) => (
        <Field key={origin.name} label={origin.name} help={describeOrigin(origin)}>
          <input name={`label-${i}`} defaultValue={origin.value ?? ''} disabled={isReset} />
        </Field>
      ))}
      <Field
        label="Add labels"
        help="Such as tier=gold, team=shop. Empty a label above to unset it."
      >
        <input name="added" />
      </Field>
      {origins.some(({ source }) => source === 'server') && (
        <label>
          <input type="checkbox" name="reset" onChange={({ target }) => setReset(target.checked)} />
          Drop all changes, and go back to the agent's file and the invitation
        </label>
      )}
    </>
  );
}

function describeOrigin({ source, value, given }: Origin): string {
  if (source !== 'server') return `From the ${source}.`;
  const instead = given === null ? '' : `, in place of ${given}`;
  return `${value === null ? 'Unset' : 'Set'} on the server${instead}.`;
}

/** Only what was touched is sent, so that somebody else's change of another label stays. */
function requestOf(data: FormData, origins: readonly Origin[]): Request {
  const added = parseLabels(textOf(data, 'added') ?? '');
  if (data.has('reset')) return { reset: true, set: added };

  const touched = origins
    .map((origin, i) => ({ ...origin, typed: textOf(data, `label-${i}`) }))
    .filter(({ value, typed }) => typed !== value?.trim());
  const twice = touched.find(({ name }) => Object.hasOwn(added, name));
  if (twice) {
    throw refusal('INVALID_REQUEST', `the label "${twice.name}" is given twice`, 'Give it once.');
  }
  return {
    set: {
      ...Object.fromEntries(touched.flatMap(({ name, typed }) => (typed ? [[name, typed]] : []))),
      ...added,
    },
    unset: touched.filter(({ typed }) => !typed).map(({ name }) => name),
  };
}

function Outcome({ of }: { of: Schemas['RelabelledDto'] }): ReactNode {
  const { labels, policy, policyBefore, tokensGaining, tokensLosing, groupsGaining, groupsLosing } =
    of;
  const changesPolicy = policy !== policyBefore;
  return (
    <div className={changesPolicy ? 'note warning' : 'note'}>
      <Facts
        of={{
          'Its labels': Object.keys(labels).length > 0 ? <Labels of={labels} /> : 'none',
          'Its policy': changesPolicy
            ? `changes from ${policyBefore ?? 'none'} to ${policy ?? 'none'}, and with it the schedules and the retention`
            : `stays ${policy ?? 'none'}`,
          'Tokens that gain it': tokensGaining.join(', '),
          'Tokens that lose it': tokensLosing.join(', '),
          'Groups that gain it': groupsGaining.join(', '),
          'Groups that lose it': groupsLosing.join(', '),
        }}
      />
    </div>
  );
}
