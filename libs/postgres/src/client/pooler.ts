import { PgmusterError } from '#common/errors';

/** `what` completes "the connection goes through a pooler, which …". */
export function poolerRefusal(what: string, cause: unknown): PgmusterError {
  return new PgmusterError(
    'UNSUPPORTED_POOLER',
    `the connection goes through a pooler, such as PgBouncer, which ${what}`,
    {
      hint: 'Nothing was changed. Give the server\'s own host and port: -h and -p, or "host" and "port" in an agent file.',
      cause,
    },
  );
}

/** How PgBouncer turns a replication connection away, or one with PGOPTIONS. */
export function refusedAtStartUp(cause: Error): PgmusterError | undefined {
  const parameter = /^unsupported startup parameter[^:]*: (\w+)/.exec(cause.message)?.[1];
  if (parameter === undefined) return undefined;
  return poolerRefusal(
    parameter === 'replication' ? CANNOT_STREAM : `does not take "${parameter}" from a client`,
    cause,
  );
}

export const CANNOT_STREAM = 'cannot stream WAL';
