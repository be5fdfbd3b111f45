import { useMutation } from '@tanstack/react-query';
import type { ReactNode } from 'react';
import { useNavigate } from 'react-router';

import { api, bodyOf, ofCluster, type Cluster } from '../../api/client';
import { Dialog, Form } from '../../ui/form';

/** Whether a member runs a cluster that the repository does not take for its own. */
export function mayBeUpgraded({ health }: Cluster): boolean {
  return health.reasons.some(({ code }) => code === 'WRONG_CLUSTER');
}

export function AfterPgUpgrade({
  name,
  onClose,
}: {
  name: string;
  onClose: () => void;
}): ReactNode {
  const navigate = useNavigate();
  const goOn = useMutation({
    mutationFn: (_: FormData) =>
      bodyOf(api.POST('/v1/clusters/{name}/generations', { ...ofCluster(name), body: {} })),
    onSuccess: ({ id }) => void navigate(`/workflows/${id}`),
  });
  return (
    <Dialog title={`Has ${name} been through pg_upgrade?`} onClose={onClose}>
      <Form
        mutation={goOn}
        submit="Go on, and back it up"
        disabled={goOn.isSuccess}
        onCancel={onClose}
      >
        <p>
          The server that runs now then becomes {name}, with the same repository, policy and
          mirrors, and gets a full backup. The backups from before can still be restored, until the
          limits end them.
        </p>
        <p>If the agent has only been pointed at another cluster, cancel, and mend its file.</p>
      </Form>
    </Dialog>
  );
}
