import { useMutation, useQuery } from '@tanstack/react-query';
import { createContext, use, useEffect, type ReactNode } from 'react';

import { api, bodyOf, type Schemas } from '../api/client';
import { SESSION, queryClient } from '../api/queries';
import { Field, Form, textOf } from '../ui/form';
import { Heading, Loaded } from '../ui/states';

type Principal = Schemas['PrincipalDto'];
type Need = Principal['role'] | 'fleet admin';

const ROLES = ['viewer', 'operator', 'admin'];
const Context = createContext<Principal | null>(null);

/** A link's token lies in its fragment, which no server is sent, and leaves the address at once. */
let linkToken = new URLSearchParams(location.hash.slice(1)).get('token');
if (linkToken !== null) history.replaceState(null, '', location.pathname + location.search);

function signIn(token: string): Promise<Principal> {
  return bodyOf(
    api.POST('/v1/session', {
      headers: { authorization: `Bearer ${token.trim().replace(/[^\x21-\x7e]/g, '?')}` },
    }),
  );
}

async function currentPrincipal(): Promise<Principal | null> {
  const token = linkToken;
  linkToken = null;
  if (token !== null) await signIn(token).catch(() => {});

  const request = api.GET('/v1/session');
  return (await request.catch(() => undefined))?.response.status === 401 ? null : bodyOf(request);
}

export function SessionGate({ children }: { children: ReactNode }): ReactNode {
  const session = useQuery({
    queryKey: SESSION,
    queryFn: currentPrincipal,
    refetchInterval: ({ state }) => state.data === undefined && 5000,
  });
  useEffect(() => {
    if (session.data && location.search === '?then=queues') location.replace('/queues');
  }, [session.data]);

  if (session.data) return <Context value={session.data}>{children}</Context>;
  return (
    <main className="sign-in">
      <Heading title="Sign in to pgmuster" />
      <Loaded query={session}>{() => <SignIn />}</Loaded>
    </main>
  );
}

function SignIn(): ReactNode {
  const signing = useMutation({
    mutationFn: (data: FormData) => signIn(textOf(data, 'token') ?? ''),
    onSuccess: (principal) => queryClient.setQueryData(SESSION, principal),
  });
  return (
    <Form mutation={signing} submit="Sign in">
      <Field label="Token" help="The API prints one at its first start. An admin can make others.">
        <input name="token" type="password" autoComplete="current-password" required autoFocus />
      </Field>
    </Form>
  );
}

export function usePrincipal(): Principal {
  return use(Context)!;
}

/** Only so as not to offer what the API would refuse. */
export function useMay(need: Need): boolean {
  const { role, selector } = usePrincipal();
  if (need === 'fleet admin') return role === 'admin' && Object.keys(selector).length === 0;
  return ROLES.indexOf(role) >= ROLES.indexOf(need);
}
