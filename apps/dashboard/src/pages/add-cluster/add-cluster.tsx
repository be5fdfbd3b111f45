import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';
import { Link } from 'react-router';

import { api, bodyOf, type Cluster, type Schemas } from '../../api/client';
import { queryClient } from '../../api/queries';
import { refusal } from '../../api/refusal';
import { parseLabels } from '../../format';
import { useMay } from '../../shell/session';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Loaded } from '../../ui/states';
import { Time } from '../../ui/values';
import { joinCommand, problemOf, type RemoteCluster } from './command';

interface Made {
  readonly invite: Schemas['NewInviteDto'];
  readonly cluster: RemoteCluster;
  readonly isNewHost: boolean;
}

export function AddClusterButton({ clusters }: { clusters: readonly Cluster[] }): ReactNode {
  const [isOpen, setOpen] = useState(false);
  if (!useMay('fleet admin')) return null;
  return (
    <>
      <button onClick={() => setOpen(true)}>Add a cluster</button>
      {isOpen && <AddClusterDialog clusters={clusters} onClose={() => setOpen(false)} />}
    </>
  );
}

function AddClusterDialog({
  clusters,
  onClose,
}: {
  clusters: readonly Cluster[];
  onClose: () => void;
}): ReactNode {
  const agents = clusters.flatMap((cluster) => cluster.agents);
  const backupHosts = [
    ...new Set(agents.flatMap(({ name, remote }) => (remote ? [name] : []))),
  ].sort();
  const [agent, setAgent] = useState(backupHosts[0] ?? '');
  const isNewHost = agent === '';

  const invitation = useMutation({
    mutationFn: async (data: FormData): Promise<Made> => {
      const cluster = {
        name: textOf(data, 'name') ?? '',
        hosts: textOf(data, 'hosts') ?? '',
        ports: textOf(data, 'ports'),
        role: textOf(data, 'role') ?? '',
        sqlRole: textOf(data, 'sqlRole'),
        backupRoot: textOf(data, 'backupRoot'),
        restoreRoot: textOf(data, 'restoreRoot'),
      };
      const problem = problemOf(
        cluster,
        clusters.map(({ name }) => name),
      );
      if (problem) throw refusal('INVALID_REQUEST', problem, 'No command was made.');
      const body = isNewHost ? { labels: parseLabels(textOf(data, 'labels') ?? '') } : { agent };
      return { invite: await bodyOf(api.POST('/v1/invites', { body })), cluster, isNewHost };
    },
    // The token is not to outlive the dialog.
    gcTime: 0,
  });

  return (
    <Dialog title="Add a cluster" onClose={onClose}>
      {invitation.data ? (
        <Command of={invitation.data} onClose={onClose} />
      ) : (
        <Form mutation={invitation} submit="Make the command" onCancel={onClose}>
          <p>
            A backup host protects it over a replication connection, so nothing is installed beside
            PostgreSQL. If its own host can run an agent, <Link to="/agents">add that host</Link>{' '}
            instead: only such an agent restores a cluster in place.
          </p>
          <Field label="Name">
            <input name="name" required spellCheck={false} />
          </Field>
          <Field label="Hosts" help="Its primary and its standbys, with commas between them.">
            <input name="hosts" required spellCheck={false} />
          </Field>
          <Field label="Ports" help="One for all hosts, or one for each.">
            <input name="ports" placeholder="5432" />
          </Field>
          <Field
            label="Role for backups"
            help="It needs REPLICATION, and a line for replication in pg_hba.conf. You give its password on the backup host."
          >
            <input name="role" required spellCheck={false} />
          </Field>
          <Field label="Role for rescues and reverts" help="A superuser. Backups need none.">
            <input name="sqlRole" spellCheck={false} />
          </Field>
          <Field label="Backup host">
            <select value={agent} onChange={({ target }) => setAgent(target.value)}>
              {backupHosts.map((name) => (
                <option key={name}>{name}</option>
              ))}
              <option value="">a new one</option>
            </select>
          </Field>
          <Field
            label="Repositories go under"
            help={`A directory there, or a bucket.${isNewHost ? '' : ' By default, where its others are.'}`}
          >
            <input name="backupRoot" required={isNewHost} spellCheck={false} />
          </Field>
          {isNewHost && (
            <>
              <Field
                label="Copies and drills go under"
                help="A directory there, with room for the cluster."
              >
                <input name="restoreRoot" spellCheck={false} />
              </Field>
              <Field label="Labels" help="For all clusters of that host, such as env=prod.">
                <input name="labels" />
              </Field>
            </>
          )}
        </Form>
      )}
    </Dialog>
  );
}

function Command({ of: made, onClose }: { of: Made; onClose: () => void }): ReactNode {
  const { id, token, expiresAt } = made.invite;
  const { name } = made.cluster;
  const progress = useQuery({
    queryKey: ['invite', id],
    queryFn: async () => {
      const invite = await bodyOf(api.GET('/v1/invites/{id}', { params: { path: { id } } }));
      if (invite.clusters.includes(name)) {
        void queryClient.invalidateQueries({ queryKey: ['clusters'] });
      }
      return invite;
    },
    refetchInterval: ({ state }) => !state.data?.clusters.includes(name) && 1000,
  });

  return (
    <>
      <Field
        label="Run this on the backup host"
        help={
          <>
            It asks for the password, which stays on that host. It works until{' '}
            <Time at={expiresAt} />, and is shown only now.
          </>
        }
      >
        <textarea
          rows={5}
          readOnly
          autoFocus
          value={joinCommand(location.origin, token, made.cluster)}
          onFocus={({ target }) => target.select()}
        />
      </Field>
      <div role="status">
        <Loaded query={progress}>{(data) => <Arrival of={data} made={made} />}</Loaded>
      </div>
      <div className="actions">
        <button onClick={onClose}>Close</button>
      </div>
    </>
  );
}

/** An agent that runs already is heard at once, and has the cluster only when it has read its file again. */
function Arrival({
  of: { state, usedBy, clusters },
  made: { cluster, isNewHost },
}: {
  of: Schemas['InviteProgressDto'];
  made: Made;
}): ReactNode {
  if (state === 'waiting') return <p className="note">Waiting for the command to be run…</p>;
  if (state === 'expired') {
    return <p className="note warning">The command has expired. Make another.</p>;
  }
  if (!clusters.includes(cluster.name)) {
    return (
      <p className="note">
        {usedBy} has the cluster in its file. Now {isNewHost ? 'start' : 'reload'} its agent, as the
        command said…
      </p>
    );
  }
  return (
    <p className="note ok">
      {usedBy} serves <Link to={`/clusters/${cluster.name}`}>{cluster.name}</Link>. Take its first
      backup there.
    </p>
  );
}
