import { useMutation, useQuery } from '@tanstack/react-query';
import type { ReactNode } from 'react';

import { api, bodyOf, type Schemas } from '../api/client';
import { SESSION, queryClient } from '../api/queries';
import { Field, Form, textOf } from '../ui/form';
import { Failure } from '../ui/states';

/** Where the provider sends people back, and the key under which this tab remembers where they were. */
const RETURN_PATH = '/sign-in';
const CAME_FROM = 'pgmuster-came-from';

function signInWithToken(token: string): Promise<Schemas['PrincipalDto']> {
  return bodyOf(
    api.POST('/v1/session', {
      headers: { authorization: `Bearer ${token.trim().replace(/[^\x21-\x7e]/g, '?')}` },
    }),
  );
}

/**
 * Signs in with what the address carries, if anything: a link's token, or the provider's answer.
 * Either leaves the address at once. A token lies in the fragment, which no server is sent.
 */
export function signInFromAddress(): Promise<unknown> | undefined {
  const { href, origin, pathname, search, hash } = location;
  const token = new URLSearchParams(hash.slice(1)).get('token');
  if (token !== null) {
    history.replaceState(history.state, '', origin + pathname + search);
    return signInWithToken(token);
  }
  if (pathname !== RETURN_PATH) return undefined;

  history.replaceState(null, '', origin + (sessionStorage.getItem(CAME_FROM) ?? '/'));
  sessionStorage.removeItem(CAME_FROM);
  return search ? bodyOf(api.POST('/v1/sso/finish', { body: { url: href } })) : undefined;
}

export function SignIn(): ReactNode {
  const signOn = useQuery({
    // Under this key it stays in the cache when a wrong token clears the rest.
    queryKey: [...SESSION, 'sso'],
    queryFn: () => bodyOf(api.GET('/v1/sso')),
  });
  const withProvider = useMutation({
    mutationFn: async (askAgain: boolean) => {
      const { url } = await bodyOf(api.POST('/v1/sso/start', { body: { askAgain } }));
      sessionStorage.setItem(CAME_FROM, location.pathname + location.search);
      location.assign(url);
    },
  });
  const withToken = useMutation({
    mutationFn: (data: FormData) => signInWithToken(textOf(data, 'token') ?? ''),
    onSuccess: (principal) => queryClient.setQueryData(SESSION, principal),
  });
  if (!signOn.isFetched) return null;

  const hasProvider = signOn.data?.enabled === true;
  return (
    <>
      {hasProvider && (
        <>
          <Failure error={withProvider.error} />
          <div className="actions">
            <button className="primary" onClick={() => withProvider.mutate(false)}>
              Use single sign-on
            </button>
            <button onClick={() => withProvider.mutate(true)}>As someone else</button>
          </div>
          <p className="quiet">Or use a token, which also works while the provider is away.</p>
        </>
      )}
      <Form mutation={withToken} submit="Sign in">
        <Field
          label="Token"
          help="The API prints one at its first start. An admin can make others."
        >
          <input
            name="token"
            type="password"
            autoComplete="current-password"
            required
            autoFocus={!hasProvider}
          />
        </Field>
      </Form>
    </>
  );
}
