import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { allPages, api, bodyOf, type Schemas } from '../api/client';
import { queryClient } from '../api/queries';
import { parseLabels } from '../format';
import { useMay } from '../shell/session';
import { Dialog, Field, Form, textOf } from '../ui/form';
import { Empty, Failure, Heading, Loaded, Section } from '../ui/states';
import { Table } from '../ui/table';
import { Labels, Time } from '../ui/values';
import { AuditLog } from './audit';

export function AccessPage(): ReactNode {
  return (
    <>
      <Heading title="Access" />
      {useMay('fleet admin') ? (
        <>
          <Tokens />
          <AuditLog />
        </>
      ) : (
        <Empty>
          Tokens and the audit log are for admins of the whole fleet. Ask one for what you need.
        </Empty>
      )}
    </>
  );
}

function Tokens(): ReactNode {
  const [isMaking, setMaking] = useState(false);
  const tokens = useQuery({
    queryKey: ['tokens'],
    queryFn: () => allPages((query) => api.GET('/v1/tokens', { params: { query } })),
  });
  const revoke = useMutation({
    mutationFn: (name: string) =>
      bodyOf(api.DELETE('/v1/tokens/{name}', { params: { path: { name } } })),
    onSuccess: () => queryClient.invalidateQueries(),
  });

  return (
    <Section title="Tokens" actions={<button onClick={() => setMaking(true)}>New token</button>}>
      {isMaking && <NewToken onClose={() => setMaking(false)} />}
      <Failure error={revoke.error} />
      <Loaded query={tokens}>
        {(all) =>
          all.length === 0 ? (
            <Empty>
              There is only the token in the API's settings. Make one for each person and each
              program.
            </Empty>
          ) : (
            <Table
              label="Tokens"
              rows={all}
              keyOf={({ name }) => name}
              columns={{
                Name: ({ name }) => <strong>{name}</strong>,
                Role: ({ role }) => role,
                Clusters: ({ selector }) => (
                  <span>{Object.keys(selector).length > 0 ? <Labels of={selector} /> : 'all'}</span>
                ),
                Made: ({ createdAt }) => <Time at={createdAt} />,
                Revoked: ({ name, revokedAt }) =>
                  revokedAt ? (
                    <Time at={revokedAt} />
                  ) : (
                    <button
                      aria-label={`Revoke ${name}`}
                      onClick={() =>
                        confirm(`Revoke ${name}? That cannot be undone.`) && revoke.mutate(name)
                      }
                    >
                      Revoke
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

function NewToken({ onClose }: { onClose: () => void }): ReactNode {
  const make = useMutation({
    mutationFn: (data: FormData) => {
      const role = textOf(data, 'role') as Schemas['TokenDto']['role'];
      return bodyOf(
        api.POST('/v1/tokens', {
          body: {
            name: textOf(data, 'name') ?? '',
            role,
            selector: parseLabels(textOf(data, 'selector') ?? ''),
          },
        }),
      );
    },
    onSuccess: () => queryClient.invalidateQueries(),
    gcTime: 0,
  });

  return (
    <Dialog title="New token" onClose={onClose}>
      {make.data ? (
        <>
          <Field label="Token" help="Copy it now. It is not shown again.">
            <input
              readOnly
              autoFocus
              value={make.data.token}
              onFocus={({ target }) => target.select()}
            />
          </Field>
          <button onClick={onClose}>Close</button>
        </>
      ) : (
        <Form mutation={make} submit="Make the token" onCancel={onClose}>
          <Field label="Name">
            <input name="name" required />
          </Field>
          <Field label="Role">
            <select name="role">
              <option value="viewer">viewer: reads</option>
              <option value="operator">operator: also backs up and drills</option>
              <option value="admin">admin: also restores and deletes</option>
            </select>
          </Field>
          <Field
            label="Only clusters with"
            help="Labels such as env=prod, team=shop. Empty for all clusters."
          >
            <input name="selector" />
          </Field>
        </Form>
      )}
    </Dialog>
  );
}
