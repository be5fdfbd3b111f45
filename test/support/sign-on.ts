import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request as forward, type IncomingMessage, type ServerResponse } from 'node:http';
import { createServer, request as requestOverTls } from 'node:https';
import { text } from 'node:stream/consumers';

import Provider, { type Configuration } from 'oidc-provider';

import type { Certificates } from '../../sandbox/certificates.js';
import { reservePort } from '../../sandbox/ports.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { listen } from './receivers.js';

export const CLIENT = { id: 'pgmuster', secret: 'a secret: with + and %' };

const LOGIN_PAGE = `<!doctype html><title>Provider</title><form method="post">
  <label>User <input name="user" autofocus></label><button>Continue</button><button name="deny" value="1">Deny</button></form>`;

function tlsOf({ cert, key }: Certificates) {
  return { cert: readFileSync(cert), key: readFileSync(key) };
}

/**
 * A real OpenID provider over TLS, which demands PKCE. `groups` says who its users are. It does not
 * listen until `start`. Its own login page loads a font from another host, so it gets a plain one.
 */
export async function prepareProvider(
  sandbox: Sandbox,
  certificates: Certificates,
  publicUrl: string,
  groups: Record<string, string[]>,
  { clients = [], ...more }: Configuration = {},
) {
  const port = await reservePort();
  const issuer = `https://127.0.0.1:${port}`;
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const provider = new Provider(issuer, {
    clients: [
      {
        client_id: CLIENT.id,
        client_secret: CLIENT.secret,
        redirect_uris: [`${publicUrl}/sign-in`],
      },
      ...clients,
    ],
    jwks: { keys: [privateKey.export({ format: 'jwk' })] },
    cookies: { keys: ['a key for cookies'] },
    pkce: { required: () => true },
    features: { devInteractions: { enabled: false } },
    claims: { email: ['email', 'email_verified'], profile: ['preferred_username', 'groups'] },
    ttl: { AccessToken: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
    findAccount: (_, user) => ({
      accountId: user,
      claims: () => ({
        sub: user,
        email: `${user}@example.com`,
        email_verified: true,
        groups: groups[user],
      }),
    }),
    ...more,
  });

  const logIn = async (request: IncomingMessage, response: ServerResponse) => {
    if (request.method === 'GET') {
      return void response.writeHead(200, { 'content-type': 'text/html' }).end(LOGIN_PAGE);
    }
    const form = new URLSearchParams(await text(request));
    if (form.has('deny')) {
      const refusal = { error: 'access_denied', error_description: 'the user said no' };
      return provider.interactionFinished(request, response, refusal);
    }
    const accountId = form.get('user')!;
    const { params } = await provider.interactionDetails(request, response);
    const grant = new provider.Grant({ accountId, clientId: params.client_id as string });
    grant.addOIDCScope('openid email profile');
    const result = { login: { accountId }, consent: { grantId: await grant.save() } };
    return provider.interactionFinished(request, response, result);
  };
  const answer = provider.callback();
  const server = createServer(tlsOf(certificates), (request, response) => {
    void (request.url!.startsWith('/interaction/') ? logIn : answer)(request, response);
  });

  return {
    issuer,
    start: () => listen(sandbox, server, port),
    stop: () => server.close().closeAllConnections(),
  };
}

/** Ends TLS on `port` and passes each request on, with the two headers that the manual's nginx sets. */
export async function startProxy(
  sandbox: Sandbox,
  certificates: Certificates,
  { port, target, clientAddress }: { port: number; target: string; clientAddress: string },
) {
  const server = createServer(tlsOf(certificates), (request, response) => {
    const { method, url: path } = request;
    const host = new URL(target).host;
    const headers = { ...request.headers, host, 'x-forwarded-for': clientAddress };
    const upstream = forward(target, { method, path, headers }, (reply) => {
      reply.pipe(response.writeHead(reply.statusCode!, reply.headers));
    });
    upstream.on('error', () => response.destroy());
    response.on('close', () => upstream.destroy());
    request.pipe(upstream);
  });
  await listen(sandbox, server, port);
}

/** Goes through a sign-in as a browser would, and returns the API's last reply. */
export async function signInWithoutBrowser(
  api: string,
  origin: string,
  user: string,
  { ca }: Certificates,
) {
  const post = (path: string, body: object, cookie = '') =>
    fetch(`${api}/v1/sso/${path}`, {
      method: 'POST',
      headers: { origin, cookie },
      body: JSON.stringify(body),
    });
  const started = await post('start', {});
  if (!started.ok) return started;

  const jar = new Map<string, string>();
  let { url } = (await started.json()) as { url: string };
  while (!url.startsWith(origin)) {
    const isLogin = url.includes('/interaction/');
    const headers = { cookie: [...jar.values()].join('; ') };
    const request = requestOverTls(url, {
      method: isLogin ? 'POST' : 'GET',
      headers,
      ca: readFileSync(ca),
    });
    const [reply] = (await once(request.end(isLogin ? `user=${user}` : undefined), 'response')) as [
      IncomingMessage,
    ];
    for (const line of reply.headers['set-cookie'] ?? []) {
      jar.set(line.split('=')[0], line.split(';')[0]);
    }
    if (!reply.headers.location) throw new Error(`the provider said: ${await text(reply)}`);
    url = new URL(reply.resume().headers.location!, url).href;
  }
  return post('finish', { url }, cookieOf(started));
}

/** The last cookie that a reply sets. */
export function cookieOf(reply: Response) {
  return reply.headers.getSetCookie().at(-1)!.split(';')[0];
}
