import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link, useNavigate } from 'react-router';

import { api, bodyOf, ofCluster, type Backup, type Cluster, type Workflow } from '../../api/client';
import { useMay } from '../../shell/session';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Failure } from '../../ui/states';
import { RetentionPreview } from './retention';

export function Actions({
  cluster: { name, lastBackup, recoverableUntil },
}: {
  cluster: Cluster;
}): ReactNode {
  const mayOperate = useMay('operator');
  const mayRestore = useMay('admin');
  const navigate = useNavigate();
  const [dialog, setDialog] = useState<'backup' | 'retention'>();
  const close = (): void => setDialog(undefined);
  const onSuccess = ({ id }: Workflow): void => void navigate(`/workflows/${id}`);

  const start = useMutation({
    mutationFn: (route: 'validations' | 'drills') =>
      bodyOf(api.POST(`/v1/clusters/{name}/${route}`, { ...ofCluster(name), body: {} })),
    onSuccess,
  });
  const backUp = useMutation({
    mutationFn: (data: FormData) => {
      const mode = textOf(data, 'mode') as Backup['mode'];
      return bodyOf(
        api.POST('/v1/clusters/{name}/backups', {
          ...ofCluster(name),
          body: { mode, fullBackupOnError: mode === 'incremental' },
        }),
      );
    },
    onSuccess,
  });
  if (!mayOperate) return null;

  return (
    <div className="actions">
      <button onClick={() => setDialog('backup')}>Back up now</button>
      {(lastBackup || recoverableUntil) && (
        <>
          <button disabled={start.isPending} onClick={() => start.mutate('validations')}>
            Validate
          </button>
          <button disabled={start.isPending} onClick={() => start.mutate('drills')}>
            Drill
          </button>
          <button onClick={() => setDialog('retention')}>Preview retention</button>
        </>
      )}
      {mayRestore && (
        <Link className="button primary" to={`/clusters/${name}/restore`}>
          Restore…
        </Link>
      )}
      <Failure error={start.error} />
      {dialog === 'retention' && <RetentionPreview name={name} onClose={close} />}
      {dialog === 'backup' && (
        <Dialog title={`Back up ${name}`} onClose={close}>
          <Form mutation={backUp} submit="Start the backup" onCancel={close}>
            <Field
              label="Mode"
              help="It is validated afterwards, and the cluster's retention is applied."
            >
              <select name="mode" defaultValue={lastBackup ? 'incremental' : 'full'}>
                <option value="full">FULL: every page</option>
                <option value="incremental">INCR: the pages that have changed</option>
                <option value="archive">ARCH: only the WAL up to now</option>
              </select>
            </Field>
          </Form>
        </Dialog>
      )}
    </div>
  );
}
