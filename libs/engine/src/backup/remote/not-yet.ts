import { PgmusterError } from '#common/errors';

export function notYet(): PgmusterError {
  return new PgmusterError('INVALID_ARGUMENT', 'this version cannot work on a remote cluster', {
    hint: "Run it on the cluster's host, with the data directory.",
  });
}
