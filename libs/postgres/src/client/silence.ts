import pg from 'pg';

import { hasCode } from '#common/errors';

/** Node's codes for a certificate or a handshake that failed, and the client's words for a server without TLS. */
const TLS_FAILURE = /^ERR_(TLS|SSL)_|CERT|^UNABLE_TO_|does not support SSL/;

/**
 * Whether a connection has failed for want of a server. One that has turned the login away is running,
 * and so is one whose certificate was refused, or for which there is no password.
 */
export function isSilence(error: unknown): boolean {
  if (!hasCode(error, 'CONNECTION_FAILED')) return false;
  const { cause } = error;
  if (cause === undefined || cause instanceof pg.DatabaseError) return false;
  const { code, message } = cause as Partial<NodeJS.ErrnoException>;
  return !TLS_FAILURE.test(code ?? message ?? '');
}
