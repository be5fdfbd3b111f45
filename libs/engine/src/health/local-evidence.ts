import { seenNow, type Evidence, type Member } from '#catalog/health/evidence';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';

import type { Operation } from '../operation.js';
import { assertAllReadable } from '../validate/validate.js';
import { observeRemoteServer } from './observe-remote.js';
import { observeRepository, type RepositoryObservation } from './observe-repository.js';
import { observeServer, type ServerObservation } from './observe-server.js';
import { questionServer } from './question-server.js';

/** The server on a data directory of this host, which must be of the repository's cluster. */
export async function observeLocalServer(
  op: Operation,
  pgdata: string,
  connection: ConnectionSettings,
  slot: string | undefined,
): Promise<ServerObservation> {
  const observation = await observeServer(pgdata, async (localPort) => {
    const variables = { ...connection.variables, PGCONNECT_TIMEOUT: '5' };
    await using session = await Session.open({ ...connection, localPort, variables }, op);
    return await questionServer(session, slot);
  });
  const { systemIdentifier } = observation.facts;
  if (systemIdentifier !== null) {
    op.repository.assertCluster(BigInt(systemIdentifier), `"${pgdata}"`);
  }
  return observation;
}

/** The server at the end of a replication connection, which must be of the repository's cluster. */
export async function observeOwnRemoteServer(
  op: Operation,
  connection: ConnectionSettings,
  slot: string | undefined,
): Promise<ServerObservation> {
  const observation = await observeRemoteServer(op, connection, slot);
  const { systemIdentifier } = observation.facts;
  if (systemIdentifier !== null) {
    op.repository.assertCluster(BigInt(systemIdentifier), 'the server');
  }
  return observation;
}

/** The repository as a command sees it, after it has looked at the server, if it has one. */
export async function observeLocalRepository(
  op: Operation,
  server: ServerObservation | undefined,
): Promise<RepositoryObservation> {
  const observation = await observeRepository(op, server?.handedOver ?? null);
  assertAllReadable(observation.coverage.catalog);
  return observation;
}

/** The evidence of a command, which has just looked and knows of no API. */
export function localEvidence(
  repository: Evidence['repository'],
  server: ServerObservation | undefined,
  limits: Pick<Evidence, 'maxAge' | 'rpo'>,
): Evidence {
  const memberOf = ({ facts, archiver }: ServerObservation): Member => ({
    name: null,
    online: true,
    role: facts.state === 'primary' || facts.state === 'standby' ? facts.state : 'stopped',
    server: seenNow(facts),
    archiver,
  });
  return { repository, members: server ? [memberOf(server)] : [], ...limits, fleet: null };
}
