import { useMutation, useQuery } from '@tanstack/react-query';
import { useState, type ReactNode } from 'react';

import { allPages, api, bodyOf, type Schemas } from '../../api/client';
import { queryClient } from '../../api/queries';
import { usePrincipal } from '../../shell/session';
import { Dialog, Field, Form, textOf } from '../../ui/form';
import { Empty, Loaded, Section } from '../../ui/states';
import { Table } from '../../ui/table';
import { Time } from '../../ui/values';
import { Reach, RoleFields, grantIn } from './role-fields';

export function Tokens(): ReactNode {
  const [isMaking, setMaking] = useState(false);
  const [revoking, setRevoking] = useState<string>();
  const tokens = useQuery({
    queryKey: ['tokens'],
    queryFn: () => allPages((query) => api.GET('/v1/tokens', { params: { query } })),
  });
  const doomed = tokens.data?.find(({ name }) => name === revoking);

  return (
    <Section title="Tokens" actions={<button onClick={() => setMaking(true)}>New token</button>}>
      {isMaking && <NewToken onClose={() => setMaking(false)} />}
      {doomed && <RevokeToken token={doomed} onClose={() => setRevoking(undefined)} />}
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
                Clusters: (token) => <Reach of={token} />,
                Made: ({ createdAt }) => <Time at={createdAt} />,
                Revoked: ({ name, revokedAt }) =>
                  revokedAt ? (
                    <Time at={revokedAt} />
                  ) : (
                    <button aria-label={`Revoke ${name}`} onClick={() => setRevoking(name)}>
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
    mutationFn: (data: FormData) =>
      bodyOf(
        api.POST('/v1/tokens', { body: { name: textOf(data, 'name') ?? '', ...grantIn(data) } }),
      ),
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
          <RoleFields />
        </Form>
      )}
    </Dialog>
  );
}

function RevokeToken({
  token: { name, isLastAdmin },
  onClose,
}: {
  token: Schemas['TokenDto'];
  onClose: () => void;
}): ReactNode {
  const isOwn = usePrincipal().name === name;
  const [typed, setTyped] = useState('');
  const revoke = useMutation({
    // The API has the last word, since another admin's token may have gone since the list was read.
    mutationFn: (_: FormData) => {
      const query = { keepLastAdmin: typed === name ? 'false' : 'true' } as const;
      return bodyOf(api.DELETE('/v1/tokens/{name}', { params: { path: { name }, query } }));
    },
    onSuccess: onClose,
    onSettled: () => queryClient.invalidateQueries(),
  });

  return (
    <Dialog title={`Revoke ${name}`} onClose={onClose}>
      <Form
        mutation={revoke}
        submit="Revoke the token"
        dangerous
        disabled={isLastAdmin && typed !== name}
        onCancel={onClose}
      >
        <p>
          Whatever uses it stops working at once, and that cannot be undone.{' '}
          {isOwn && <strong>You are signed in with it, and will be signed out.</strong>}
        </p>
        {isLastAdmin && (
          <>
            <p className="note critical">
              <strong>This is the last token of an admin of the whole fleet.</strong> Make another
              first. Without one, only single sign-on or a restart of the server with
              PGMUSTER_ADMIN_TOKEN lets an admin in.
            </p>
            <Field label={`Type ${name} to revoke it all the same`}>
              <input
                value={typed}
                autoComplete="off"
                onChange={({ target }) => setTyped(target.value)}
              />
            </Field>
          </>
        )}
      </Form>
    </Dialog>
  );
}
