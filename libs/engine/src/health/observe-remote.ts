import { PgmusterError } from '#common/errors';
import type { ConnectionSettings } from '#postgres/client/connection-settings';

import type { Operation } from '../operation.js';
import type { ServerObservation } from './observe-server.js';

/** Looks at a server that is reached only by a replication connection. */
export function observeRemoteServer(
  _op: Pick<Operation, 'repository' | 'log' | 'signal'>,
  _connection: ConnectionSettings,
  _slot: string | undefined,
  _isStreamExpected?: boolean,
): Promise<ServerObservation> {
  return Promise.reject(
    new PgmusterError('INVALID_ARGUMENT', 'this version cannot work on a remote cluster', {
      hint: "Run it on the cluster's host, with the data directory.",
    }),
  );
}
