import { AFTER_PG_UPGRADE } from '#catalog/generations';
import type { LocalCluster } from '#catalog/living-history';
import { PgmusterError, messageOf } from '#common/errors';

import type { Operation } from '../operation.js';

/** PGPASSWORD is the backup user's, and is not offered to the primary on the standby's behalf. */
const VARIABLES = { PGCONNECT_TIMEOUT: '5', PGPASSWORD: '' };

/**
 * Asks the server that a standby will stream from which timeline it is on, and refuses one of another
 * cluster. A standby may be built while that server is down, so no answer is no error.
 */
export async function askPrimary(
  { repository, log }: Operation,
  conninfo: string,
): Promise<LocalCluster | undefined> {
  // No other restore pays for loading the client.
  const { Replication } = await import('#postgres/client/replication');
  const identify = async (): Promise<{ systemIdentifier: bigint; timeline: number }> => {
    using primary = await Replication.open({ dbname: conninfo, variables: VARIABLES }, log);
    return await primary.identify();
  };
  const server = await identify().catch((error: unknown) =>
    log('notice', `the primary cannot be asked for its identity and timeline: ${messageOf(error)}`),
  );
  if (!server) return undefined;
  if (server.systemIdentifier === repository.cluster.systemIdentifier) {
    return { timeline: server.timeline, lastRun: { kind: 'upstream' } };
  }

  throw new PgmusterError(
    'WRONG_CLUSTER',
    'the server that --primary-conninfo names is another cluster than that of these backups, so the standby could never follow it',
    {
      facts: {
        systemIdentifier: String(server.systemIdentifier),
        repositorySystemIdentifier: String(repository.cluster.systemIdentifier),
      },
      hint: `Nothing was changed. Check its host and port. ${AFTER_PG_UPGRADE} Then take a full backup, and build the standby from that.`,
    },
  );
}
