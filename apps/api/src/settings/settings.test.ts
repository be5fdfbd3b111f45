import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

import { afterAll, expect, it } from 'vitest';

import { checkSecretFiles, readServerSettings } from '../settings.js';
import { readSecret } from './secret.js';

const MAIL = { SMTP_URL: 'smtp://mail.example', SMTP_FROM: 'a@x.example' };
const OIDC = {
  PUBLIC_URL: 'https://x.example/',
  OIDC_ISSUER: 'https://login.example/staff',
  OIDC_CLIENT_ID: 'id',
};

const folder = mkdtempSync(join(tmpdir(), 'settings-'));
afterAll(() => rmSync(folder, { recursive: true }));

function read(variables: Record<string, string>) {
  const entries = Object.entries(variables).map(([name, text]) => [`PGMUSTER_${name}`, text]);
  return readServerSettings(Object.fromEntries(entries));
}

it.each([
  ['smtp://mail.example', { host: 'mail.example', port: 587, tls: 'starttls', login: undefined }],
  ['smtps://mail.example/?ca=/ca.pem', { port: 465, tls: 'at once', caFile: '/ca.pem' }],
  ['smtp://mail.example?tls=off', { port: 25, tls: 'off' }],
  ['smtp://me:p%40ss@[::1]:2525?tls=off', { host: '::1', login: { password: { value: 'p@ss' } } }],
  ['smtp://me@x.example:p@mail.example', { host: 'mail.example', login: { user: 'me@x.example' } }],
])('reads the SMTP server %s', (SMTP_URL, expected) => {
  expect(read({ ...MAIL, SMTP_URL }).smtp).toMatchObject(expected);
});

it('has defaults for single sign-on, and always asks for openid', () => {
  expect(read({ ...OIDC, OIDC_SCOPES: 'email, groups' }).oidc).toMatchObject({
    redirectUri: 'https://x.example/sign-in',
    scope: 'openid email groups',
    groupsClaim: 'groups',
    sessionLength: 8 * 3600_000,
  });
});

it.each([
  [{ ...MAIL, SMTP_URL: 'mail.example:25' }, /SMTP_URL is not the URL/],
  [{ ...MAIL, SMTP_URL: 'smtp://me:hunter2/x@mail.example' }, /SMTP_URL is not the URL/],
  [{ ...MAIL, SMTP_URL: 'smtp://mail.example?tls=no' }, /parameter/],
  [{ ...MAIL, SMTP_URL: 'smtps://mail.example?tls=off' }, /parameter/],
  [{ ...MAIL, SMTP_URL: 'smtp://me:hunter2@mail.example?tls=off' }, /without TLS/],
  [{ ...MAIL, SMTP_URL: 'smtp://me@mail.example' }, /has no password/],
  [{ ...MAIL, SMTP_PASSWORD: 'hunter2' }, /names no user/],
  [{ ...MAIL, SMTP_FROM: '' }, /SMTP_FROM is not set/],
  [{ ...MAIL, SMTP_FROM: 'Me <a@x.example>' }, /not one mail address/],
  [{ ...OIDC, OIDC_ISSUER: 'http://login.example' }, /not the https URL/],
  [{ ...OIDC, OIDC_ISSUER: 'http://127.0.0.1.example' }, /not the https URL/],
  [{ ...OIDC, OIDC_ISSUER: 'https://me:hunter2@login.example' }, /not the https URL/],
  [{ ...OIDC, OIDC_CLIENT_ID: '' }, /CLIENT_ID is not set/],
  [{ ...OIDC, PUBLIC_URL: '' }, /PUBLIC_URL is not set/],
  [{ ...OIDC, OIDC_SESSION_LENGTH: '8' }, /no length of time/],
  [{ PUBLIC_URL: 'https://x.example/pgmuster' }, /not the address of a host/],
  [{ PUBLIC_URL: 'x.example' }, /not the address of a host/],
  ...['proxy', '10.0.0.0/33', '10.0.0.0/0', '10.0.0.0/'].map(
    (wrong): [Record<string, string>, RegExp] => [
      { TRUSTED_PROXIES: `::1, 10.1.0.0/16,${wrong}` },
      new RegExp(`has "${wrong}"`),
    ],
  ),
])('refuses %j, and repeats no password', (variables, message) => {
  expect(() => read(variables)).toThrow(message);
  expect(() => read(variables)).not.toThrow(/hunter2/);
});

it.each([
  ['no line end', 'a b '],
  ['CRLF', 'a b \r\n'],
  ['a byte order mark and blank lines', '\uFEFFa b \n\n'],
  ['UTF-16', Buffer.from('\uFEFFa b \r\n', 'utf16le')],
])('reads a secret from a file with %s', async (_, content) => {
  const file = join(folder, 'secret');
  writeFileSync(file, content);
  const { oidc } = read({ ...OIDC, OIDC_CLIENT_SECRET: 'other', OIDC_CLIENT_SECRET_FILE: file });
  expect(await readSecret(oidc!.clientSecret!)).toBe('a b ');
});

it.each([
  ['missing', undefined, /which is not there/],
  ['empty', '\n', /one line/],
  ['two lines', 'hunter2\nmore', /one line/],
  ['.', undefined, /cannot be read/],
])('does not start with the secret file "%s"', async (name, content, message) => {
  const file = join(folder, name);
  if (content !== undefined) writeFileSync(file, content);
  const settings = read({ ...OIDC, OIDC_CLIENT_SECRET_FILE: file });
  await expect(checkSecretFiles(settings)).rejects.toThrow(message);
});
