import { isIP } from 'node:net';

import { invalid } from './variables.js';

/** The origin at which people open the dashboard, such as https://pgmuster.example.com. */
export function readPublicUrl(env: NodeJS.ProcessEnv): string | undefined {
  const text = env.PGMUSTER_PUBLIC_URL?.trim();
  if (!text) return undefined;
  const url = URL.parse(text);
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url.origin;
  throw invalid(
    'PGMUSTER_PUBLIC_URL',
    'is not the address of a host',
    'Write it as https://HOST or https://HOST:PORT. The dashboard cannot lie under a path.',
  );
}

/** The addresses and networks whose X-Forwarded-For is believed. */
export function readTrustedProxies(env: NodeJS.ProcessEnv): string[] {
  const entries = env.PGMUSTER_TRUSTED_PROXIES?.split(/[\s,]+/).filter(Boolean) ?? [];
  const wrong = entries.find((entry) => !isNetwork(entry));
  if (wrong === undefined) return entries;
  throw invalid(
    'PGMUSTER_TRUSTED_PROXIES',
    `has "${wrong}", which is no address or network`,
    'Write it like 127.0.0.1,10.0.3.0/24.',
  );
}

function isNetwork(text: string): boolean {
  const [, address = '', bits = '1'] = /^([^/%]*)(?:\/([1-9]\d*))?$/.exec(text) ?? [];
  return isIP(address) !== 0 && Number(bits) <= (isIP(address) === 4 ? 32 : 128);
}
