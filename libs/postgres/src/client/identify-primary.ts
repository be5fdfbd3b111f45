import type { Log } from '#common/log';

import { choosePrimary, chosen, isRunning } from './choose-server.js';
import type { ConnectionSettings } from './connection-settings.js';
import { identifyRemote, type RemoteServer } from './remote-server.js';
import { survey } from './survey.js';

/** The one primary of a list, whichever cluster it is of. After pg_upgrade, its standbys may still be of the old one. */
export async function identifyPrimary(
  servers: readonly ConnectionSettings[],
  log: Log,
): Promise<RemoteServer> {
  const answers = await survey(servers, 'replication', log);
  const others = answers.filter((one) => !isRunning(one) || one.state === 'primary');
  // A list of standbys alone is refused as one without a primary.
  const primary = chosen(choosePrimary(others.length > 0 ? others : answers, undefined));
  return identifyRemote(primary.connection, log);
}
