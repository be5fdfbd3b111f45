import { useMutation, useQuery } from '@tanstack/react-query';
import { useEffect, useState, type ReactNode } from 'react';
import { Link } from 'react-router';

import { allPages, api, bodyOf, type Schemas } from '../api/client';
import { queryClient } from '../api/queries';
import { parseLabels } from '../format';
import { Dialog, Field, Form, textOf } from '../ui/form';
import { Failure, Loaded, Section } from '../ui/states';
import { Table } from '../ui/table';
import { Age, Labels, Time } from '../ui/values';
import { ForgetButton } from './forget-agent';

type Progress = Schemas['InviteProgressDto'];

export function InviteButton({ clusters }: { clusters: readonly string[] }): ReactNode {
  const [isOpen, setOpen] = useState(false);
  return (
    <>
      <button onClick={() => setOpen(true)}>Add a host</button>
      {isOpen && <InviteDialog clusters={clusters} onClose={() => setOpen(false)} />}
    </>
  );
}

function InviteDialog({
  clusters,
  onClose,
}: {
  clusters: readonly string[];
  onClose: () => void;
}): ReactNode {
  const invite = useMutation({
    mutationFn: async (data: FormData) =>
      bodyOf(
        api.POST('/v1/invites', {
          body: {
            labels: parseLabels(textOf(data, 'labels') ?? ''),
            cluster: textOf(data, 'cluster'),
            agent: textOf(data, 'agent'),
            expiresIn: textOf(data, 'expiresIn'),
          },
        }),
      ),
    // The token is not to outlive the dialog.
    gcTime: 0,
    onSuccess: () => void queryClient.invalidateQueries({ queryKey: ['invites'] }),
  });

  return (
    <Dialog title="Add a host" onClose={onClose}>
      {invite.data ? (
        <Invited invite={invite.data} onClose={onClose} />
      ) : (
        <Form mutation={invite} submit="Make the invitation" onCancel={onClose}>
          <Field label="Labels" help="For all of its clusters, such as env=prod, team=shop.">
            <input name="labels" />
          </Field>
          <Field label="It brings">
            <select name="cluster">
              <option value="">new clusters</option>
              {clusters.map((name) => (
                <option key={name} value={name}>
                  a further member of {name}
                </option>
              ))}
            </select>
          </Field>
          <Field
            label="Agent's name"
            help="By default the host's. Give a lost agent's name to replace that one."
          >
            <input name="agent" />
          </Field>
          <Field label="Valid for" help="At most 24h.">
            <input name="expiresIn" placeholder="1h" />
          </Field>
        </Form>
      )}
    </Dialog>
  );
}

function Invited({
  invite: { id, token, expiresAt },
  onClose,
}: {
  invite: Schemas['NewInviteDto'];
  onClose: () => void;
}): ReactNode {
  const progress = useQuery({
    queryKey: ['invite', id],
    queryFn: () => bodyOf(api.GET('/v1/invites/{id}', { params: { path: { id } } })),
    refetchInterval: ({ state }) => state.data?.state !== 'arrived' && 1000,
  });
  const state = progress.data?.state;
  useEffect(() => {
    for (const key of ['agents', 'invites']) {
      void queryClient.invalidateQueries({ queryKey: [key] });
    }
  }, [state]);

  // The brackets of an IPv6 address mean something to a shell.
  const address = location.origin.includes('[') ? `'${location.origin}'` : location.origin;
  return (
    <>
      <Field
        label="Run this on the host"
        help={
          <>
            It works once, until <Time at={expiresAt} />, and is shown only now. The host must reach
            this server at that address.
          </>
        }
      >
        <textarea
          rows={3}
          readOnly
          autoFocus
          value={`pgmuster join ${address} --token ${token}`}
          onFocus={({ target }) => target.select()}
        />
      </Field>
      <div role="status">
        <Loaded query={progress}>{(data) => <Arrival of={data} />}</Loaded>
      </div>
      <div className="actions">
        <button onClick={onClose}>Close</button>
      </div>
    </>
  );
}

function Arrival({ of: { state, usedBy, clusters } }: { of: Progress }): ReactNode {
  if (state === 'waiting') return <p className="note">Waiting for the host to join…</p>;
  if (state === 'expired') {
    return <p className="note warning">The invitation has expired. Make another.</p>;
  }
  if (state === 'joined') {
    return <p className="note">{usedBy} has joined. Now start its agent, as the command said…</p>;
  }
  return (
    <p className="note ok links">
      <strong>{usedBy} has arrived.</strong>
      {clusters.length === 0 ? 'It serves no cluster yet.' : 'It serves'}
      {clusters.map((name) => (
        <Link key={name} to={`/clusters/${name}`}>
          {name}
        </Link>
      ))}
    </p>
  );
}

export function OpenInvitations(): ReactNode {
  const invites = useQuery({
    queryKey: ['invites'],
    queryFn: () => allPages((query) => api.GET('/v1/invites', { params: { query } })),
  });
  const revoke = useMutation({
    mutationFn: (id: string) =>
      bodyOf(api.DELETE('/v1/invites/{id}', { params: { path: { id } } })),
    onSettled: () => invites.refetch(),
  });
  if (!invites.data?.length) return null;

  return (
    <Section title="Hosts that have yet to arrive">
      <Failure error={revoke.error} />
      <Table
        label="Invitations"
        rows={invites.data.toSorted((a, b) => b.expiresAt.localeCompare(a.expiresAt))}
        keyOf={({ id }) => id}
        columns={{
          Agent: ({ usedBy, agent }) => usedBy ?? agent ?? 'any name',
          State: ({ id, usedBy, expiresAt }) =>
            usedBy === null ? (
              <span>
                invited; expires <Age at={expiresAt} />{' '}
                <button disabled={revoke.isPending} onClick={() => revoke.mutate(id)}>
                  Revoke
                </button>
              </span>
            ) : (
              <span>
                joined; its agent has not reported <ForgetButton name={usedBy} />
              </span>
            ),
          'Member of': ({ cluster }) => cluster ?? '–',
          Labels: ({ labels }) => (
            <span>{Object.keys(labels).length > 0 ? <Labels of={labels} /> : '–'}</span>
          ),
          'Invited by': ({ createdBy }) => createdBy,
        }}
      />
    </Section>
  );
}
