import { inject } from 'vitest';

import type { WorkflowDto } from '#api/workflows/workflow.dto';

import { Fleet, clusterEntry } from '../../sandbox/fleet.js';
import { startRedis } from '../../sandbox/redis.js';
import type { Sandbox } from '../../sandbox/sandbox.js';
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

export function stepStates({ steps }: WorkflowDto) {
  return steps.map(({ name, state }) => `${name}: ${state}`);
}

/** Newest first. */
export async function listWorkflows(fleet: Fleet, query = '') {
  return (await fleet.get<{ items: WorkflowDto[] }>(`/v1/workflows?${query}`)).items;
}
