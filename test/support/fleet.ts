import { inject } from 'vitest';

import type { WorkflowDto } from '#api/workflows/workflow.dto';

import { Child } from '../../sandbox/child.js';
import { Fleet, clusterEntry } from '../../sandbox/fleet.js';
import { startRedis } from '../../sandbox/redis.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
import { waitFor } from '../../sandbox/wait.js';
import type { Site } from './site.js';

export type Backend = 'PostgreSQL' | 'Redis';

export function lacks(backend: Backend) {
  return backend === 'Redis' && !inject('parts').redis;
}

export async function startFleet(sandbox: Sandbox, backend: Backend, env = {}) {
  const PGMUSTER_QUEUE_URL = backend === 'Redis' ? (await startRedis(sandbox)).url : undefined;
  return Fleet.start(sandbox, { PGMUSTER_QUEUE_URL, ...env });
}

/** An agent file for one site, whose cluster is called `name`. */
export function agentFile(site: Site, name: string, settings: object = {}) {
  return {
    restoreRoots: [site.sandbox.path('restores')],
    clusters: { [name]: { ...clusterEntry(site.cluster, site.repository), ...settings } },
  };
}

/** Lets every cluster be healthy without a schedule. */
export function backUpByHand(fleet: Fleet) {
  return fleet.send('PUT', '/v1/policies/by-hand', { selector: {}, backupsElsewhere: true });
}

export function stepStates({ steps }: WorkflowDto) {
  return steps.map(({ name, state }) => `${name}: ${state}`);
}

/** Newest first. */
export async function listWorkflows(fleet: Fleet, query = '') {
  return (await fleet.get<{ items: WorkflowDto[] }>(`/v1/workflows?${query}`)).items;
}

/** The arguments of "pgmuster" from a new invitation. */
export async function invitation(fleet: Fleet, ...args: string[]) {
  return (await fleet.command('invite', ...args).succeeded()).trim().split(' ').slice(1);
}

/** Starts the agent whose file "join" has written, and waits until the API has heard from it. */
export async function startJoined(fleet: Fleet, sandbox: Sandbox, name: string, env = {}) {
  const since = new Date().toISOString();
  const agent = sandbox.use(
    Child.pgmuster(['agent', '--config', sandbox.path(`${name}.yaml`)], {
      PGMUSTER_HOME: sandbox.path('agents'),
      ...env,
    }),
  );
  await agent.printed(/serving/);
  await waitFor(`the agent ${name}`, async () =>
    (await fleet.get<{ items }>('/v1/agents')).items.some(
      (item) => item.name === name && item.lastSeenAt > since,
    ),
  );
  return agent;
}

/** Joins a site as the cluster "shop" of the agent db-1, and starts that. */
export async function joinHost(fleet: Fleet, { sandbox, cluster, repository }: Site, env = {}) {
  const place = ['-D', cluster.pgdata, '-B', repository, '--config', sandbox.path('db-1.yaml')];
  await Child.pgmuster([
    ...(await invitation(fleet, 'shop', '--agent', 'db-1')),
    ...place,
  ]).succeeded();
  return startJoined(fleet, sandbox, 'db-1', env);
}
