import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { api, bodyOf, type Backup, type Schemas } from '../../api/client';
import { outcomeOf, queryClient } from '../../api/queries';
import { plural } from '../../format';
import { useMay } from '../../shell/session';
import { Dialog, Form } from '../../ui/form';
import { Loaded } from '../../ui/states';
import { ASK_ONCE, Decisions, answerOf } from './retention';

interface DeleteProps {
  readonly name: string;
  readonly backup: Backup;
  readonly onDeleted: () => void;
}

export function DeleteButton(props: DeleteProps): ReactNode {
  const [isAsking, setAsking] = useState(false);
  if (!useMay('admin')) return null;
  return (
    <>
      <button onClick={() => setAsking(true)}>Delete…</button>
      {isAsking && <DeleteDialog {...props} onClose={() => setAsking(false)} />}
    </>
  );
}

function DeleteDialog({
  name,
  backup: { id },
  onDeleted,
  onClose,
}: DeleteProps & { onClose: () => void }): ReactNode {
  const path = { name, id };
  const look = useQuery({
    queryKey: ['deletion', name, id],
    queryFn: ({ signal }) =>
      answerOf<Schemas['DeletionLookDto']>(
        () =>
          bodyOf(
            api.GET('/v1/clusters/{name}/backups/{id}/deletion', {
              params: { path, query: { withDependents: true } },
            }),
          ),
        signal,
      ),
    gcTime: 0,
    ...ASK_ONCE,
  });
  const decisions = look.data?.decisions ?? [];
  const mayGo = decisions.length > 0 && decisions.every(({ keep }) => !keep);

  const remove = useMutation({
    mutationFn: (_: FormData) =>
      outcomeOf(
        bodyOf(
          api.DELETE('/v1/clusters/{name}/backups/{id}', {
            params: { path, query: { withDependents: decisions.length > 1 } },
          }),
        ),
      ),
    onSuccess: () => {
      onDeleted();
      for (const key of ['backups', 'cluster']) {
        void queryClient.invalidateQueries({ queryKey: [key] });
      }
    },
  });

  return (
    <Dialog title="Delete this backup" onClose={onClose}>
      <Loaded query={look}>
        {() => (
          <>
            <p role="status">{verdictOf(decisions.length, mayGo)}</p>
            {decisions.length > 0 && <Decisions of={decisions} />}
          </>
        )}
      </Loaded>
      <Form
        mutation={remove}
        submit={mayGo ? `Delete ${plural(decisions.length, 'backup')}` : 'Delete'}
        dangerous
        disabled={!mayGo}
        onCancel={onClose}
      />
    </Dialog>
  );
}

function verdictOf(count: number, mayGo: boolean): string {
  if (count === 0) return 'It has been deleted already.';
  if (!mayGo) return 'It cannot be deleted, because it is needed.';
  const others = count > 1 ? `, together with ${plural(count - 1, 'later backup')}` : '';
  return `It goes for good${others}, whatever the limits say. Moments that no other backup reaches can then no longer be restored.`;
}
