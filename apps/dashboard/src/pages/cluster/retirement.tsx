import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { api, bodyOf, ofCluster, type Cluster } from '../../api/client';
import { queryClient } from '../../api/queries';
import { sentence } from '../../format';
import { useMay } from '../../shell/session';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Time } from '../../ui/values';
import { Words } from '../../ui/words';

/** Retires the cluster, or brings it back. */
export function RetireButton({ cluster }: { cluster: Cluster }): ReactNode {
  const [dialog, setDialog] = useState<'retire' | 'back'>();
  const close = (): void => setDialog(undefined);
  const { name, retirement, agents } = cluster;

  const change = useMutation({
    mutationFn: (data: FormData) =>
      bodyOf(
        dialog === 'back'
          ? api.DELETE('/v1/clusters/{name}/retirement', ofCluster(name))
          : api.PUT('/v1/clusters/{name}/retirement', {
              ...ofCluster(name),
              body: { note: textOf(data, 'note') },
            }),
      ),
    onSuccess: (changed) => {
      queryClient.setQueryData(['cluster', name], changed);
      close();
    },
  });
  if (!useMay('admin')) return null;

  const open = (): void => {
    change.reset();
    setDialog(retirement ? 'back' : 'retire');
  };
  return (
    <>
      <button onClick={open}>{retirement ? 'Bring it back…' : 'Retire…'}</button>
      {dialog === 'retire' && (
        <Dialog title={`Retire ${name}`} onClose={close}>
          <Form mutation={change} submit="Retire it" dangerous onCancel={close}>
            <p>
              It will raise no alerts and take no scheduled backups. Its backups can still be
              restored, and expire on its policy's retention schedule.
            </p>
            {agents.some(({ online, role }) => online && role === 'primary') && (
              <p className="note warning">Its server still runs, and nothing will back it up.</p>
            )}
            <Field label="Note">
              <input name="note" maxLength={200} />
            </Field>
          </Form>
        </Dialog>
      )}
      {dialog === 'back' && (
        <Dialog title={`Bring ${name} back`} onClose={close}>
          <Form mutation={change} submit="Bring it back" onCancel={close}>
            <p>Its schedules will run again, and whatever is wrong with it will raise an alert.</p>
          </Form>
        </Dialog>
      )}
    </>
  );
}

/** Says what no alert will. */
export function Retired({ cluster: { retirement } }: { cluster: Cluster }): ReactNode {
  if (!retirement) return null;
  const { at, by, note, stillRuns, backupsExpire, findings } = retirement;
  const cautions = [
    ...(stillRuns ? ['its server still runs, and nothing backs it up'] : []),
    ...(backupsExpire ? [] : ['its backups never expire: give its policy a retention schedule']),
    ...findings.map(({ message }) => message),
  ];
  return (
    <>
      <p className="note">
        <strong>Retired</strong> by {by} at <Time at={at} />
        {note && `: ${note}`}. It raises no alerts, and takes no scheduled backups.
      </p>
      {cautions.map((caution) => (
        <p key={caution} className="note warning">
          <Words of={sentence(caution)} />
        </p>
      ))}
    </>
  );
}
