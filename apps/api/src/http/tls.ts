import { readFile } from 'node:fs/promises';
import { createSecureContext } from 'node:tls';

import { PgmusterError, messageOf } from '#common/errors';

import type { ServerSettings } from '../settings.js';

export interface TlsPair {
  readonly cert: Buffer;
  readonly key: Buffer;
}

export async function readTlsPair({ tls }: ServerSettings): Promise<TlsPair | undefined> {
  if (!tls) return undefined;
  try {
    const pair = { cert: await readFile(tls.cert), key: await readFile(tls.key) };
    createSecureContext(pair);
    return pair;
  } catch (error) {
    throw new PgmusterError('INVALID_SETTINGS', `cannot set TLS up: ${messageOf(error)}`, {
      facts: { ...tls },
      hint: 'PGMUSTER_TLS_CERT and PGMUSTER_TLS_KEY name PEM files: a certificate chain, and its key without a passphrase.',
    });
  }
}
