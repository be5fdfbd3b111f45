import pg from 'pg';

import { PgmusterError } from '#common/errors';

/** The server's code for what it has refused, whether the error is the client's own or one of ours around it. */
export function sqlstateOf(error: unknown): string | undefined {
  const cause = error instanceof PgmusterError ? error.cause : error;
  if (cause instanceof pg.DatabaseError) return cause.code;
  const sqlstate = error instanceof PgmusterError ? error.facts.sqlstate : undefined;
  return typeof sqlstate === 'string' ? sqlstate : undefined;
}
