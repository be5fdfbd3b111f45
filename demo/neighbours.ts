import type { ClusterDto } from '#api/clusters/cluster.dto';

import type { Fleet } from '../sandbox/fleet.js';
import type { Sandbox } from '../sandbox/sandbox.js';
import { waitFor } from '../sandbox/wait.js';
import { createHost, createStandby, entryOf, together } from './hosts.js';

const ORDERS = 20_000;

/**
 * Adds the rest of the fleet: "outlet" with a standby and a mirror, and "legacy", whose labels no
 * policy matches. Returns what the API says of them, once it has heard of all that.
 */
export async function addNeighbours(
  sandbox: Sandbox,
  fleet: Fleet,
  pgBin: string,
  shutdown: AbortSignal,
): Promise<string[]> {
  const outlet = await createHost(sandbox, pgBin, 'outlet', ORDERS);
  const [standby, legacy] = await together(
    createStandby(sandbox, outlet, 'outlet-standby'),
    createHost(sandbox, pgBin, 'legacy', ORDERS),
  );

  shutdown.throwIfAborted();
  const mirrors = { offsite: sandbox.path('offsite') };
  await together(
    fleet.startAgent('demo-2', {
      restoreRoots: [await sandbox.directory('demo-2-restores')],
      clusters: { outlet: entryOf(outlet, 'prod', { mirrors }), legacy: entryOf(legacy, 'old') },
    }),
    fleet.startAgent('demo-3', { clusters: { outlet: entryOf(standby, 'prod') } }),
  );

  shutdown.throwIfAborted();
  await together(
    fleet.run('outlet/backups', { mode: 'full' }).then(() => fleet.run('outlet/mirrors')),
    fleet.run('legacy/backups', { mode: 'full' }),
  );

  const once = (name: string, isReady: (cluster: ClusterDto) => boolean): Promise<ClusterDto> =>
    waitFor(`the API to hear of "${name}"`, async () => {
      shutdown.throwIfAborted();
      const cluster = await fleet.get<ClusterDto>(`/v1/clusters/${name}`);
      return isReady(cluster) && cluster;
    });
  const described = await together(
    once('outlet', ({ health, agents }) => health.status === 'ok' && agents.length > 1),
    once('legacy', ({ health }) => health.status === 'warning'),
  );
  return described.map(describe);
}

function describe({ name, health, agents, mirrors, policy }: ClusterDto): string {
  const facts = [
    ...agents.map((agent) => `${agent.role} on ${agent.name}`),
    ...mirrors.map((mirror) => `mirror ${mirror.name}`),
    ...(policy === null ? [] : [`policy ${policy}`]),
  ];
  const reasons = health.reasons.map(({ message }) => message).join('; ');
  return `${name} (${facts.join(', ')}) ${health.status === 'ok' ? 'is healthy' : `needs attention: ${reasons}`}`;
}
