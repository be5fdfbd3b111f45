import { unescape } from 'node:querystring';

import { isMailbox } from '../webhooks/address.js';
import { secretIn, type Secret } from './secret.js';
import { invalid, isLoopback } from './variables.js';

/** The server through which alerts are mailed. */
export interface SmtpSettings {
  readonly host: string;
  readonly port: number;
  /** With `starttls`, a server that does not offer it gets neither the password nor the mail. */
  readonly tls: 'at once' | 'starttls' | 'off';
  /** The certificate of a private authority. */
  readonly caFile: string | undefined;
  readonly login: { readonly user: string; readonly password: Secret } | undefined;
  readonly from: string;
}

const URL_VARIABLE = 'PGMUSTER_SMTP_URL';
const PASSWORD = 'PGMUSTER_SMTP_PASSWORD';

export function readSmtp(env: NodeJS.ProcessEnv): SmtpSettings | undefined {
  const text = env[URL_VARIABLE]?.trim();
  if (!text) return undefined;
  const url = URL.parse(text);
  if (!url?.hostname || !/^smtps?:$/.test(url.protocol) || url.pathname.length > 1 || url.hash) {
    throw invalid(
      URL_VARIABLE,
      'is not the URL of an SMTP server',
      'Write it as smtp://USER@HOST:587 for STARTTLS, or smtps://USER@HOST:465.',
    );
  }

  const tls = tlsOf(url);
  const login = loginOf(url, env);
  if (login && tls === 'off' && !isLoopback(url)) {
    throw invalid(
      URL_VARIABLE,
      'would send a password over the network without TLS',
      'Leave out ?tls=off, or the user.',
    );
  }

  const from = env.PGMUSTER_SMTP_FROM?.trim() ?? '';
  if (!isMailbox(from)) {
    throw invalid(
      'PGMUSTER_SMTP_FROM',
      from ? 'is not one mail address' : 'is not set',
      'Give the plain address that alerts come from, such as pgmuster@example.com.',
    );
  }
  return {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: Number(url.port || { 'at once': 465, starttls: 587, off: 25 }[tls]),
    tls,
    caFile: url.searchParams.get('ca') || undefined,
    login,
    from,
  };
}

function tlsOf({ protocol, searchParams }: URL): SmtpSettings['tls'] {
  const isKnown = ([name, value]: [string, string]): boolean =>
    name === 'ca' || (name === 'tls' && value === 'off' && protocol === 'smtp:');
  if (![...searchParams].every(isKnown)) {
    throw invalid(
      URL_VARIABLE,
      'has a parameter that it cannot take',
      'It takes ?ca=FILE for a private authority, and smtp:// takes ?tls=off for a relay without TLS.',
    );
  }
  if (protocol === 'smtps:') return 'at once';
  return searchParams.has('tls') ? 'off' : 'starttls';
}

function loginOf(url: URL, env: NodeJS.ProcessEnv): SmtpSettings['login'] {
  const user = unescape(url.username);
  const password = secretIn(env, PASSWORD) ?? (url.password && { value: unescape(url.password) });
  if (user && password) return { user, password };
  if (!user && !password) return undefined;
  throw invalid(
    URL_VARIABLE,
    user ? 'names a user, who has no password' : 'names no user for the password',
    `Write it as smtp://USER@HOST, and set ${PASSWORD}_FILE or ${PASSWORD}.`,
  );
}
