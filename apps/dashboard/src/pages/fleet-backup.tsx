import { useMutation } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { useNavigate } from 'react-router';

import { api, bodyOf, type Cluster } from '../api/client';
import { parseLabels, plural } from '../format';
import { useMay } from '../shell/session';
import { Dialog, Field, Form } from '../ui/form';
import { useParameter } from '../ui/use-parameter';
import { BackupFields, backupRequestOf } from './backup-fields';

const MAX_NAMED = 10;

export function FleetBackupButton({ clusters }: { clusters: readonly Cluster[] }): ReactNode {
  const [isAsking, setAsking] = useState(false);
  if (!useMay('operator') || clusters.length === 0) return null;
  return (
    <>
      <button onClick={() => setAsking(true)}>Back up several…</button>
      {isAsking && <FleetBackupDialog clusters={clusters} onClose={() => setAsking(false)} />}
    </>
  );
}

function FleetBackupDialog({
  clusters,
  onClose,
}: {
  clusters: readonly Cluster[];
  onClose: () => void;
}): ReactNode {
  const navigate = useNavigate();
  const [filters] = useParameter('labels');
  const [typed, setTyped] = useState(filters.replaceAll('\n', ', '));
  const backUp = useMutation({
    mutationFn: async (data: FormData) =>
      bodyOf(
        api.POST('/v1/fleet/backups', {
          body: { ...backupRequestOf(data), selector: parseLabels(typed) },
        }),
      ),
    onSuccess: ({ id }) => void navigate(`/workflows/${id}`),
  });

  const names = namesMatching(clusters, typed);
  const more = names.length > MAX_NAMED ? ' and more' : '';
  return (
    <Dialog title="Back up several clusters" onClose={onClose}>
      <Form mutation={backUp} submit="Start the backups" onCancel={onClose}>
        <Field
          label="With the labels"
          help="Such as env=prod, tier=gold. With none, it is every cluster that is not retired."
        >
          <input value={typed} onChange={({ target }) => setTyped(target.value)} />
        </Field>
        <p role="status">
          {names.length === 0
            ? 'No cluster matches.'
            : `${plural(names.length, 'cluster')}: ${names.slice(0, MAX_NAMED).join(', ')}${more}.`}
        </p>
        <BackupFields mode="incremental" mayHaveStandby />
      </Form>
    </Dialog>
  );
}

function namesMatching(clusters: readonly Cluster[], typed: string): string[] {
  let wanted: Array<[string, string]>;
  try {
    wanted = Object.entries(parseLabels(typed));
  } catch {
    // The form says what is wrong when it is sent.
    return [];
  }
  return clusters
    .filter(({ retirement }) => !retirement)
    .filter(({ labels }) => wanted.every(([name, value]) => labels[name] === value))
    .map(({ name }) => name);
}
