import { readFileSync } from 'node:fs';
import { createSecureContext, getCACertificates, type SecureContext } from 'node:tls';

import { PgmusterError, messageOf } from '#common/errors';

/** Trusts a private authority. The usual ones stay, since credentials may come from a public service. */
export function trusting(caFile: string, namedBy: string): SecureContext {
  try {
    return createSecureContext({ ca: [...getCACertificates(), readFileSync(caFile)] });
  } catch (error) {
    throw new PgmusterError(
      'INVALID_SETTINGS',
      `cannot read the store's certificate authority: ${messageOf(error)}`,
      { facts: { caFile }, hint: `${namedBy} names a PEM file that this user can read.` },
    );
  }
}
