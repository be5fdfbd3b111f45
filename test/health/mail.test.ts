import { afterAll, beforeAll, expect, inject, it } from 'vitest';

import { readSmtp } from '#api/settings/smtp';
import { sendMail } from '#api/webhooks/mail';

import { privateCertificates, type Certificates } from '../../sandbox/certificates.js';
import { Sandbox } from '../../sandbox/sandbox.js';
import { smtpSettings, startMailServer } from '../support/receivers.js';

let sandbox: Sandbox;
let certificates: Certificates;

beforeAll(async () => {
  sandbox = await Sandbox.create(inject('root'));
  certificates = privateCertificates(sandbox);
});
afterAll(() => sandbox[Symbol.asyncDispose]());

function send(
  env: NodeJS.ProcessEnv,
  summary = 'shop is at risk',
  signal = new AbortController().signal,
) {
  const wording = { headline: 'shop', summary, reasons: ['.\n.'], labels: '', link: undefined };
  const letter = { id: 'an-id', to: 'dba@example.com', timestamp: 'now', wording };
  return sendMail(readSmtp(env)!, letter, signal);
}

it('sends over TLS from the first byte', async () => {
  const { port, mails } = await startMailServer(sandbox, certificates, { secure: true });
  const env = smtpSettings(port, certificates);
  await send({ ...env, PGMUSTER_SMTP_URL: env.PGMUSTER_SMTP_URL.replace('smtp:', 'smtps:') });
  expect(mails).toMatchObject([{ isSecure: true, messageId: '<an-id@example.com>' }]);
});

it('gives nothing to a server without STARTTLS, unless TLS is off', async () => {
  const { port, mails, logins } = await startMailServer(sandbox, certificates, {
    disabledCommands: ['STARTTLS'],
    allowInsecureAuth: true,
    authOptional: true,
  });
  await expect(send(smtpSettings(port, certificates))).rejects.toThrow(/STARTTLS/);
  expect([mails, logins]).toEqual([[], []]);

  const PGMUSTER_SMTP_URL = `smtp://127.0.0.1:${port}?tls=off`;
  await send({ PGMUSTER_SMTP_URL, PGMUSTER_SMTP_FROM: 'a@example.com' });
  expect(mails).toMatchObject([{ isSecure: false }]);
});

it('gives nothing to a server whose certificate it does not trust', async () => {
  const { port, logins } = await startMailServer(sandbox, certificates);
  const env = smtpSettings(port, certificates);
  const PGMUSTER_SMTP_URL = env.PGMUSTER_SMTP_URL.split('?')[0];
  await expect(send({ ...env, PGMUSTER_SMTP_URL })).rejects.toThrow(/certificate/);
  expect(logins).toEqual([]);
});

it('hangs up when its attempt is given up, so that the mail does not go out late', async () => {
  const attempt = new AbortController();
  const closed = Promise.withResolvers<void>();
  const { port, mails } = await startMailServer(sandbox, certificates, {
    onRcptTo: () => attempt.abort(),
    onClose: () => closed.resolve(),
  });
  await expect(send(smtpSettings(port, certificates), 'late', attempt.signal)).rejects.toThrow(
    /aborted|closed/,
  );
  await closed.promise;
  expect(mails).toEqual([]);
});

it.each([
  ['"größe" 😀 <b>', '"größe" 😀 <b>'],
  ['=?utf-8?q?all_is_well?=', '= ?utf-8?q?all_is_well?='],
  ['a\r\nBcc: thief@example.com', 'a Bcc: thief@example.com'],
])('leaves %j as text in a subject', async (summary, shown) => {
  const { port, mails } = await startMailServer(sandbox, certificates);
  await send(smtpSettings(port, certificates), summary);
  expect(mails).toMatchObject([
    { subject: `[pgmuster] ${shown}`, recipients: ['dba@example.com'] },
  ]);
  expect(mails[0].bcc).toBeUndefined();
});
