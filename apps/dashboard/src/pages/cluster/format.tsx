import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { useNavigate } from 'react-router';

import { api, bodyOf, ofCluster, type Cluster } from '../../api/client';
import { useMay } from '../../shell/session';
import { Dialog, Form } from '../../ui/form';

/** The repository's format, with the way to a newer one. */
export function RepositoryFormat({ cluster }: { cluster: Cluster }): ReactNode {
  const { name, repositoryFormat } = cluster;
  const [isAsking, setAsking] = useState(false);
  const mayUpgrade = useMay('admin');
  if (!repositoryFormat) return 'not known';

  const { format, features, upgradable } = repositoryFormat;
  return (
    <>
      {[format, ...features].join(', ')}{' '}
      {upgradable && mayUpgrade && (
        <button onClick={() => setAsking(true)}>Upgrade the format…</button>
      )}
      {isAsking && <UpgradeDialog name={name} onClose={() => setAsking(false)} />}
    </>
  );
}

function UpgradeDialog({ name, onClose }: { name: string; onClose: () => void }): ReactNode {
  const navigate = useNavigate();
  const [dryRun, setDryRun] = useState(true);
  const upgrade = useMutation({
    mutationFn: (_: FormData) =>
      bodyOf(api.POST('/v1/clusters/{name}/upgrades', { ...ofCluster(name), body: { dryRun } })),
    onSuccess: ({ id }) => navigate(`/workflows/${id}`),
  });

  return (
    <Dialog title={`Upgrade the repository of ${name}`} onClose={onClose}>
      <Form
        mutation={upgrade}
        submit={dryRun ? 'Start the dry run' : 'Upgrade it'}
        dangerous={!dryRun}
        onCancel={onClose}
      >
        <p>
          No backup is rewritten, and nothing has to stop. It is refused while one of the cluster's
          agents is too old. The mirrors follow by themselves.
        </p>
        <p className="note warning">
          There is no way back. An older pgmuster will refuse the repository, also as the
          archive_command or restore_command of a host without an agent.
        </p>
        <label>
          <input
            type="checkbox"
            checked={dryRun}
            onChange={({ target }) => setDryRun(target.checked)}
          />
          Only look for older hosts, and change nothing
        </label>
      </Form>
    </Dialog>
  );
}
