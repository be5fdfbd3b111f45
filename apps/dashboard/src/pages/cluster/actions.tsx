import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useNavigate } from 'react-router';

import { api, bodyOf, ofCluster, type Cluster, type Workflow } from '../../api/client';
import { useMay } from '../../shell/session';
import { Dialog, Form } from '../../ui/form';
import { Failure } from '../../ui/states';
import { BackupFields, backupRequestOf } from '../backup-fields';
import { AfterPgUpgrade, mayBeUpgraded } from './after-pg-upgrade';
import { DrillDialog } from './drill';
import { RetentionPreview } from './retention';

/** The workflows that need no question. */
const STARTS = {
  Validate: (name: string) =>
    bodyOf(api.POST('/v1/clusters/{name}/validations', { ...ofCluster(name), body: {} })),
  Combine: (name: string) =>
    bodyOf(api.POST('/v1/clusters/{name}/combines', { ...ofCluster(name), body: {} })),
  'Mirror now': (name: string) =>
    bodyOf(api.POST('/v1/clusters/{name}/mirrors', { ...ofCluster(name), body: {} })),
};
type Start = keyof typeof STARTS;

export function Actions({ cluster }: { cluster: Cluster }): ReactNode {
  const { name, agents, lastBackup, mirrors, recoverableUntil } = cluster;
  const mayOperate = useMay('operator');
  const mayRestore = useMay('admin');
  const navigate = useNavigate();
  const [dialog, setDialog] = useState<'backup' | 'drill' | 'retention' | 'pg_upgrade'>();
  const close = (): void => setDialog(undefined);
  const onSuccess = ({ id }: Workflow): void => void navigate(`/workflows/${id}`);

  const start = useMutation({ mutationFn: (what: Start) => STARTS[what](name), onSuccess });
  const backUp = useMutation({
    mutationFn: (data: FormData) =>
      bodyOf(
        api.POST('/v1/clusters/{name}/backups', {
          ...ofCluster(name),
          body: backupRequestOf(data),
        }),
      ),
    onSuccess,
  });
  if (!mayOperate) return null;

  const hasBackup = Boolean(lastBackup ?? recoverableUntil);
  const isOffered: Record<Start, boolean> = {
    Validate: hasBackup,
    Combine: lastBackup?.mode === 'incremental',
    'Mirror now': mirrors.length > 0,
  };
  return (
    <div className="actions">
      {mayRestore && mayBeUpgraded(cluster) && (
        <button onClick={() => setDialog('pg_upgrade')}>Go on after pg_upgrade…</button>
      )}
      <button onClick={() => setDialog('backup')}>Back up now</button>
      {(Object.keys(STARTS) as Start[])
        .filter((what) => isOffered[what])
        .map((what) => (
          <button
            key={what}
            disabled={start.isPending || start.isSuccess}
            onClick={() => start.mutate(what)}
          >
            {what}
          </button>
        ))}
      {hasBackup && <button onClick={() => setDialog('drill')}>Drill</button>}
      {hasBackup && <button onClick={() => setDialog('retention')}>Preview retention</button>}
      {mayRestore && (
        <Link className="button primary" to={`/clusters/${name}/restore`}>
          Restore…
        </Link>
      )}
      <Failure error={start.error} />
      {dialog === 'pg_upgrade' && <AfterPgUpgrade name={name} onClose={close} />}
      {dialog === 'drill' && <DrillDialog cluster={cluster} onClose={close} />}
      {dialog === 'retention' && <RetentionPreview name={name} onClose={close} />}
      {dialog === 'backup' && (
        <Dialog title={`Back up ${name}`} onClose={close}>
          <Form
            mutation={backUp}
            submit="Start the backup"
            disabled={backUp.isSuccess}
            onCancel={close}
          >
            <BackupFields
              mode={lastBackup ? 'incremental' : 'full'}
              mayHaveStandby={agents.length > 1}
            />
          </Form>
        </Dialog>
      )}
    </div>
  );
}
