import { writeFileSync } from 'node:fs';
import { parseEnv } from 'node:util';

import { expect, it } from 'vitest';

import { privateCertificates } from '../../sandbox/certificates.js';
import { Fleet } from '../../sandbox/fleet.js';
import { waitFor } from '../../sandbox/wait.js';
import { SMTP_LOGIN, smtpSettings, startMailServer } from '../support/receivers.js';
import { CLIENT, cookieOf, prepareProvider, signInWithoutBrowser } from '../support/sign-on.js';
import { Host } from './host.js';
import { Reader } from './reader.js';

it('the pages on alerts and single sign-on set them up, and say how sessions end', async () => {
  const host = await Host.create();
  const { sandbox } = host;
  const alerts = new Reader(host, 'docs/alerts.md');
  const signOn = new Reader(host, 'docs/sign-on.md');
  const shown = parseEnv(
    host.real(alerts.file('Mail', 'ini') + '\n' + signOn.file('Set it up', 'ini')),
  );
  const publicUrl = shown.PGMUSTER_PUBLIC_URL!;

  // Unlike the browser tests' provider, this one wants Basic, and puts the groups into the ID token.
  const certificates = privateCertificates(sandbox);
  const provider = await prepareProvider(
    sandbox,
    certificates,
    publicUrl,
    { ada: ['dba'] },
    {
      clientAuthMethods: ['client_secret_basic', 'none'],
      clients: [
        {
          client_id: 'public',
          token_endpoint_auth_method: 'none',
          redirect_uris: [`${publicUrl}/sign-in`],
        },
      ],
      conformIdTokenClaims: false,
    },
  );
  await provider.start();
  const smtp = await startMailServer(sandbox, certificates);
  await sandbox.directory('etc/pgmuster');
  writeFileSync(shown.PGMUSTER_SMTP_PASSWORD_FILE!, SMTP_LOGIN.password);
  writeFileSync(shown.PGMUSTER_OIDC_CLIENT_SECRET_FILE!, 'a wrong secret');

  const fleet = await Fleet.start(sandbox, {
    ...shown,
    PGMUSTER_SMTP_URL: smtpSettings(smtp.port, certificates).PGMUSTER_SMTP_URL,
    PGMUSTER_OIDC_ISSUER: provider.issuer,
    NODE_EXTRA_CA_CERTS: certificates.ca,
  });
  Object.assign(host.env, { PGMUSTER_URL: fleet.url, PGMUSTER_TOKEN: fleet.token });
  const signIn = () => signInWithoutBrowser(fleet.url, publicUrl, 'ada', certificates);
  const statusWith = async (cookie: string) =>
    (await fetch(`${fleet.url}/v1/tokens`, { headers: { cookie } })).status;
  const restart = async (env: NodeJS.ProcessEnv) => {
    await fleet.server!.kill('SIGTERM');
    await fleet.startServer(env);
  };

  await alerts.follow('Add one');
  await alerts.follow('When one does not arrive');
  expect(smtp.mails).toMatchObject([{ recipients: ['dba@example.com'] }]);

  await signOn.follow('Set it up');
  expect(await (await signIn()).json()).toMatchObject({
    message: expect.stringContaining('client authentication failed'),
    hint: expect.stringContaining('secret'),
  });
  writeFileSync(shown.PGMUSTER_OIDC_CLIENT_SECRET_FILE!, CLIENT.secret);
  const first = cookieOf(await signIn());
  expect(await statusWith(first)).toBe(200);
  await signOn.follow('When someone leaves');
  expect(await statusWith(first)).toBe(401);
  for (const page of [alerts, signOn]) page.finish();

  // A session outlasts a restart, but not its length or its provider.
  const lasting = cookieOf(await signIn());
  await restart({
    PGMUSTER_OIDC_CLIENT_ID: 'public',
    PGMUSTER_OIDC_CLIENT_SECRET_FILE: '',
    PGMUSTER_OIDC_SESSION_LENGTH: '1s',
  });
  const brief = await signIn();
  expect(await brief.json()).toMatchObject({ name: 'sso:ada@example.com', role: 'admin' });
  await waitFor('its end', async () => (await statusWith(cookieOf(brief))) === 401);
  expect(await statusWith(lasting)).toBe(200);

  await restart({ PGMUSTER_OIDC_ISSUER: '' });
  expect([await statusWith(lasting), (await signIn()).status]).toEqual([401, 409]);
});
