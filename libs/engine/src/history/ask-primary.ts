import type { LocalCluster } from '#catalog/living-history';
import { messageOf } from '#common/errors';

import type { Operation } from '../operation.js';

/** PGPASSWORD is the backup user's, and is not offered to the primary on the standby's behalf. */
const VARIABLES = { PGCONNECT_TIMEOUT: '5', PGPASSWORD: '' };

/**
 * Asks the server that a standby will stream from which timeline it is on. A standby may be built
 * while that server is down, so no answer is no error.
 */
export async function askPrimary(
  { repository, log }: Operation,
  conninfo: string,
): Promise<LocalCluster | undefined> {
  // No other restore pays for loading the client.
  const { Replication } = await import('#postgres/client/replication');
  try {
    using primary = await Replication.open({ dbname: conninfo, variables: VARIABLES }, log);
    const { systemIdentifier, timeline } = await primary.identify();
    if (systemIdentifier === repository.cluster.systemIdentifier) {
      return { timeline, lastRun: { kind: 'upstream' } };
    }
    log('warning', 'the server that --primary-conninfo names is another cluster');
  } catch (error) {
    log('notice', `the primary cannot be asked for its timeline: ${messageOf(error)}`);
  }
  return undefined;
}
