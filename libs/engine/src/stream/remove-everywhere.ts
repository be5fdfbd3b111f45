import { PgmusterError } from '#common/errors';
import { isRunning, ownServers } from '#postgres/client/choose-server';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { survey } from '#postgres/client/survey';

import type { Surroundings } from '../operation.js';
import { removeRemoteSlot, removeSlot } from './slot.js';

interface Removal {
  readonly slot: string;
  readonly remote: boolean;
  /** The cluster's. Without it, the servers of a list must agree on one. */
  readonly systemIdentifier?: bigint;
}

/**
 * Removes a stream's slot from each server of a list, since any may once have been the primary. It
 * does what it can, and then fails for a server that could not be asked. False if none had the slot.
 */
export async function removeSlotEverywhere(
  surroundings: Surroundings,
  servers: readonly ConnectionSettings[],
  { slot, remote, systemIdentifier }: Removal,
): Promise<boolean> {
  if (servers.length === 1) {
    return (remote ? removeRemoteSlot : removeSlot)(surroundings, servers[0]!, slot);
  }

  const answers = await survey(servers, 'replication', surroundings.log);
  const own = ownServers(answers, systemIdentifier);
  if (systemIdentifier === undefined && own.length < answers.filter(isRunning).length) {
    throw new PgmusterError('WRONG_CLUSTER', 'the hosts are of different clusters', {
      hint: 'No slot was removed. Name only the servers of this cluster.',
    });
  }

  let removed = false;
  for (const { connection } of own) {
    if (await removeRemoteSlot(surroundings, connection, slot)) removed = true;
  }
  for (const answer of answers) {
    if (isRunning(answer)) continue;
    const message = `${answer.address} may still have the slot "${slot}": ${answer.error.message}`;
    throw new PgmusterError(answer.error.code, message, {
      facts: { slot, address: answer.address },
      hint: 'The other hosts have none now. Remove it there when that server is back.',
    });
  }
  return removed;
}
