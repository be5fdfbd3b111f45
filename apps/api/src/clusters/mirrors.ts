import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';

import type { Member, Placement } from './clusters.service.js';

export function mirrorNames(members: readonly Member[]): string[] {
  return [
    ...new Set(members.flatMap(({ mirrors }) => mirrors ?? []).map(({ name }) => name)),
  ].sort();
}

/**
 * The agent to work on a mirror, of those that are `allowed`: one that is online, and by choice one
 * without a database. An agent that has not reported the mirror may be too old to know of any.
 */
export function agentOfMirror(cluster: Placement, mirror: string, allowed?: string): string {
  const rank = ({ online, role, name }: Member): number =>
    (online ? 4 : 0) + (role === 'none' ? 2 : 0) + Number(name === cluster.agent);
  const members = cluster.members.filter(({ name }) => name === (allowed ?? name));
  const [best] = members
    .filter((one) => mirrorNames([one]).includes(mirror))
    .sort((a, b) => rank(b) - rank(a));
  if (best) return best.name;
  throw noMirror(cluster, allowed, ` "${mirror}"`, didYouMean(mirror, mirrorNames(members)));
}

export function noMirror(
  { name }: Placement,
  agent: string | undefined,
  which = '',
  suggestion = '',
): PgmusterError {
  const where = agent === undefined ? '' : ` on the agent ${agent}`;
  return new PgmusterError('NOT_FOUND', `the cluster "${name}" has no mirror${which}${where}`, {
    facts: { cluster: name, agent },
    hint: `${suggestion}Add it to "mirrors" in the agent file, and send the agent SIGHUP.`,
  });
}
