import { NO_RESTORE_IN_PLACE } from '#catalog/remote-status';
import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';

import type { Member, Placement } from './clusters.service.js';

/** The members that have a server of the cluster, and do not only make copies. */
export function hostsOf({ members }: Placement): Member[] {
  return members.filter(({ pgdata, remote }) => pgdata !== null || remote !== null);
}

/** Whether the cluster's work can go on at another server: that of another agent, or one in a backup host's list. */
export function hasOtherServer(cluster: Placement, agent: string | null = cluster.agent): boolean {
  return hostsOf(cluster).some(
    ({ name, remote }) => name !== agent || (remote !== null && remote.servers.length !== 1),
  );
}

/** A backup host has none of the cluster's own directories, so it restores only copies. */
export function assertNotRemote({ name, agent, members }: Placement): void {
  if (!members.find((one) => one.name === agent)!.remote) return;
  throw new PgmusterError(
    'INVALID_REQUEST',
    `the agent ${agent} reaches "${name}" only by its connection, and cannot replace its data directory`,
    { facts: { cluster: name, agent }, hint: NO_RESTORE_IN_PLACE },
  );
}

/** The cluster as a given agent serves it. */
export function placeOn(cluster: Placement, agent: string): Placement {
  const member = cluster.members.find(({ name }) => name === agent);
  if (member) return { ...cluster, agent, pgdata: member.pgdata, online: member.online };

  const names = cluster.members.map(({ name }) => name);
  throw new PgmusterError(
    'AGENT_NOT_FOUND',
    `no agent "${agent}" serves the cluster "${cluster.name}"`,
    {
      facts: { cluster: cluster.name, agent, servedBy: names.join(', ') },
      hint: `${didYouMean(agent, names)}Add the cluster to that agent's file. It needs only backupPath and pgBin there.`,
    },
  );
}

/** Refuses what an agent up to 0.2.0 does not know. Such an agent is told by its reporting no directories. */
export function assertAgentCan(
  { name, agent, members }: Placement,
  what: string,
  meanwhile: string,
): void {
  if (members.find((one) => one.name === agent)!.directories !== null) return;

  throw new PgmusterError(
    'CONFLICT',
    `the agent ${agent} is of version 0.2.0 or older, and cannot ${what}`,
    { facts: { cluster: name, agent }, hint: `Upgrade it. Until then, ${meanwhile}.` },
  );
}

/** A restore must not land on whichever of several hosts happens to be chosen. */
export function assertOneHost(cluster: Placement): void {
  const hosts = hostsOf(cluster);
  if (hosts.length <= 1) return;

  throw new PgmusterError('AGENT_AMBIGUOUS', `several agents serve the cluster "${cluster.name}"`, {
    facts: { cluster: cluster.name, agents: hosts.map(({ name }) => name).join(', ') },
    hint: 'Give `agent`, the one on whose host the restore is to run.',
  });
}

/** A second primary would archive beside the first, and take its backups over. */
export function assertNoOtherPrimary(
  cluster: Placement,
  restored: readonly string[] = [cluster.agent],
): void {
  const rival = cluster.members.find(
    ({ name, online, role }) => !restored.includes(name) && online && role === 'primary',
  );
  if (!rival) return;

  throw new PgmusterError(
    'CONFLICT',
    `the primary of "${cluster.name}" is running, on the agent ${rival.name}`,
    {
      facts: { cluster: cluster.name, primary: rival.name },
      hint: 'Stop it first, restore there, or give `standby` or `pgdata`.',
    },
  );
}
