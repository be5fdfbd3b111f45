import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { allPages, api, bodyOf, type Schemas } from '../../api/client';
import { queryClient } from '../../api/queries';
import { usePrincipal } from '../../shell/session';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Empty, Failure, Loaded, Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Time } from '../../ui/values';
import { Reach, RoleFields, grantIn } from './role-fields';

type Group = Schemas['GroupDto'];

export function SignOn(): ReactNode {
  const { data } = useQuery({ queryKey: ['sso'], queryFn: () => bodyOf(api.GET('/v1/sso')) });
  return (
    <>
      <Groups isOff={data?.enabled === false} />
      {data?.enabled && <People />}
    </>
  );
}

function Groups({ isOff }: { isOff: boolean }): ReactNode {
  const [editing, setEditing] = useState<Group | 'new'>();
  const [removing, setRemoving] = useState<string>();
  const groups = useQuery({
    queryKey: ['groups'],
    queryFn: () => allPages((query) => api.GET('/v1/groups', { params: { query } })),
  });

  return (
    <Section
      title="Groups"
      actions={<button onClick={() => setEditing('new')}>Add a group</button>}
    >
      {editing && (
        <EditGroup
          group={editing === 'new' ? undefined : editing}
          all={groups.data ?? []}
          onClose={() => setEditing(undefined)}
        />
      )}
      {removing && <RemoveGroup name={removing} onClose={() => setRemoving(undefined)} />}
      {isOff && (
        <p className="quiet">
          Single sign-on is off. Groups count once the server has PGMUSTER_OIDC_ISSUER.
        </p>
      )}
      <Loaded query={groups}>
        {(all) =>
          all.length === 0 ? (
            !isOff && (
              <Empty>Nobody can use single sign-on yet. Give one of its groups a role.</Empty>
            )
          ) : (
            <Table
              label="Groups"
              rows={all}
              keyOf={({ name }) => name}
              columns={{
                Group: ({ name }) => <strong className="wide">{name}</strong>,
                Role: ({ role }) => role,
                Clusters: (group) => <Reach of={group} />,
                Actions: (group) => (
                  <span className="actions">
                    <button aria-label={`Change ${group.name}`} onClick={() => setEditing(group)}>
                      Change
                    </button>
                    <button
                      aria-label={`Remove ${group.name}`}
                      onClick={() => setRemoving(group.name)}
                    >
                      Remove
                    </button>
                  </span>
                ),
              }}
            />
          )
        }
      </Loaded>
    </Section>
  );
}

function OwnGroupNote({ name }: { name: string | undefined }): ReactNode {
  const { group } = usePrincipal();
  if (name === undefined || name !== group) return null;
  return <p className="note warning">Your own role comes from this group, and changes with it.</p>;
}

function EditGroup({
  group,
  all,
  onClose,
}: {
  group?: Group;
  all: readonly Group[];
  onClose: () => void;
}): ReactNode {
  const [name, setName] = useState(group?.name ?? '');
  const replaced = group ? undefined : all.find((one) => one.name === name.trim());
  const save = useMutation({
    mutationFn: (data: FormData) =>
      bodyOf(
        api.PUT('/v1/groups/{name}', {
          params: { path: { name: textOf(data, 'name') ?? '' } },
          body: grantIn(data),
        }),
      ),
    onSuccess: () => {
      onClose();
      return queryClient.invalidateQueries();
    },
  });
  return (
    <Dialog title={group ? `Change ${group.name}` : 'Add a group'} onClose={onClose}>
      <Form mutation={save} submit="Save the group" onCancel={onClose}>
        <Field label="Group" help="Exactly as the provider names it, in the same case.">
          <input
            name="name"
            required
            pattern=".*[^.\s].*"
            readOnly={group !== undefined}
            value={name}
            onChange={({ target }) => setName(target.value)}
          />
        </Field>
        <RoleFields of={group} />
        {replaced && (
          <p className="note warning">
            It has the role {replaced.role} already, which this replaces.
          </p>
        )}
        <OwnGroupNote name={name.trim()} />
      </Form>
    </Dialog>
  );
}

function RemoveGroup({ name, onClose }: { name: string; onClose: () => void }): ReactNode {
  const remove = useMutation({
    mutationFn: (_: FormData) =>
      bodyOf(api.DELETE('/v1/groups/{name}', { params: { path: { name } } })),
    onSuccess: () => {
      onClose();
      return queryClient.invalidateQueries();
    },
  });
  return (
    <Dialog title={`Remove ${name}`} onClose={onClose}>
      <Form mutation={remove} submit="Remove the group" dangerous onCancel={onClose}>
        <p>Its members lose its role at once. Those who have no other are signed out.</p>
        <OwnGroupNote name={name} />
      </Form>
    </Dialog>
  );
}

function People(): ReactNode {
  const people = useQuery({
    queryKey: ['people'],
    queryFn: () => allPages((query) => api.GET('/v1/people', { params: { query } })),
  });
  const signOut = useMutation({
    mutationFn: (name: string) =>
      bodyOf(api.DELETE('/v1/people/{name}', { params: { path: { name } } })),
    onSettled: () => queryClient.invalidateQueries(),
  });

  return (
    <Section title="People who are signed in">
      <Failure error={signOut.error} />
      <Loaded query={people}>
        {(all) =>
          all.length === 0 ? (
            <Empty>Nobody is signed in by single sign-on.</Empty>
          ) : (
            <Table
              label="People"
              rows={all}
              keyOf={({ name }) => name}
              columns={{
                Name: ({ name }) => <strong className="wide">{name}</strong>,
                Groups: ({ groups }) => <span className="wide">{groups.join(', ')}</span>,
                Until: ({ expiresAt }) => <Time at={expiresAt} />,
                Actions: ({ name }) => (
                  <button
                    aria-label={`Sign out ${name}`}
                    onClick={() => signOut.isPending || signOut.mutate(name)}
                  >
                    Sign out
                  </button>
                ),
              }}
            />
          )
        }
      </Loaded>
    </Section>
  );
}
