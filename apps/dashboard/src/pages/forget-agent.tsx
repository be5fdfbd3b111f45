import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { useAgents } from '../api/agents';
import { api, bodyOf } from '../api/client';
import { queryClient } from '../api/queries';
import { Dialog, Form } from '../ui/form';

export function ForgetButton({ name }: { name: string }): ReactNode {
  const [isAsking, setAsking] = useState(false);
  return (
    <>
      <button aria-label={`Forget ${name}`} onClick={() => setAsking(true)}>
        Forget
      </button>
      {isAsking && <ForgetDialog name={name} onClose={() => setAsking(false)} />}
    </>
  );
}

function ForgetDialog({ name, onClose }: { name: string; onClose: () => void }): ReactNode {
  const { data: agents = [] } = useAgents();
  const servedByOthers = new Set(agents.flatMap((one) => (one.name === name ? [] : one.clusters)));
  const own = agents.find((one) => one.name === name)?.clusters ?? [];
  const leaving = own.filter((cluster) => !servedByOthers.has(cluster));

  const forget = useMutation({
    mutationFn: (_: FormData) =>
      bodyOf(api.DELETE('/v1/agents/{name}', { params: { path: { name } } })),
    onSuccess: () => queryClient.invalidateQueries().then(onClose),
  });

  return (
    <Dialog title={`Forget the agent ${name}`} onClose={onClose}>
      <Form mutation={forget} submit="Forget it" dangerous onCancel={onClose}>
        <p>This is for a host that is gone for good. No backup is deleted.</p>
        {leaving.length > 0 && (
          <p className="note warning">
            No other agent serves {leaving.join(', ')}, which will leave the fleet. Nothing will
            then watch or expire those backups.
          </p>
        )}
      </Form>
    </Dialog>
  );
}
