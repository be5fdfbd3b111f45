import { useQuery } from '@tanstack/react-query';
import { createContext, use, useEffect, useState, type ReactNode } from 'react';

import { api, bodyOf, type Schemas } from '../api/client';
import { SESSION, queryClient } from '../api/queries';
import { Failure, Heading, Loaded } from '../ui/states';
import { SignIn, signInFromAddress } from './sign-in';

type Principal = Schemas['SessionDto'];
type Need = Principal['role'] | 'fleet admin';

const ROLES = ['viewer', 'operator', 'admin'];
const Context = createContext<Principal | null>(null);

/** Begun before the router reads the address. */
const firstSignIn = signInFromAddress();

function identityOf({ name, role, selector }: Principal): string {
  return JSON.stringify([name, role, selector]);
}

/** A sign-in in another tab, or a change to a group, may have made the cookie stand for someone else. */
async function currentPrincipal(): Promise<Principal | null> {
  await firstSignIn?.catch(() => {});
  const request = api.GET('/v1/session');
  const isRefused = (await request.catch(() => undefined))?.response.status === 401;
  const principal = isRefused ? null : await bodyOf(request);

  const before = queryClient.getQueryData<Principal | null>(SESSION);
  if (before && (!principal || identityOf(principal) !== identityOf(before))) {
    queryClient.removeQueries({ predicate: ({ queryKey }) => queryKey[0] !== SESSION[0] });
  }
  return principal;
}

/** Why the last sign-in from the address has failed, and a way to put that aside. */
function useSignInFromAddress(): [Error | null, () => void] {
  const [error, setError] = useState<Error | null>(null);
  useEffect(() => {
    firstSignIn?.catch(setError);

    // A link that differs from the open page only in its fragment does not load the page anew.
    const follow = (): void =>
      void signInFromAddress()?.then(() => {
        setError(null);
        return queryClient.invalidateQueries({ queryKey: SESSION });
      }, setError);
    addEventListener('hashchange', follow);
    return () => removeEventListener('hashchange', follow);
  }, []);
  return [error, () => setError(null)];
}

export function SessionGate({ children }: { children: ReactNode }): ReactNode {
  const [error, dismiss] = useSignInFromAddress();
  // It is asked again while nobody is signed in, too, since another tab may sign in.
  const session = useQuery({ queryKey: SESSION, queryFn: currentPrincipal });
  useEffect(() => {
    if (session.data && location.search === '?then=queues') location.replace('/queues');
  }, [session.data]);

  if (!session.data) {
    return (
      <main className="sign-in" onSubmit={dismiss}>
        <Heading title="Sign in to pgmuster" />
        <Failure error={error} />
        <Loaded query={session}>{() => <SignIn />}</Loaded>
      </main>
    );
  }
  return (
    // The pages begin anew for another person or role, with nothing of the last one's in them.
    <Context key={identityOf(session.data)} value={session.data}>
      {error && (
        <aside aria-label="Sign-in" className="note warning">
          <strong role="alert">That sign-in has failed: {error.message}.</strong> You are still
          signed in as {session.data.name}. <button onClick={dismiss}>Dismiss</button>
        </aside>
      )}
      {children}
    </Context>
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
