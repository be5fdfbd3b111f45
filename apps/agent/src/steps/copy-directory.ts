import { join } from 'node:path';

import { isWithin, resolveLinks } from '#common/files';
import { refuseDestination } from '#engine/restore/observe/destination-guards';

import type { AgentFile } from '../agent-file.js';
import { objectionToCopy, type Place } from '../copy-places.js';
import type { StepContext } from './step.js';

/** The directories of this host that a copy must leave alone. */
export async function placesOf({
  agent,
  ledger,
}: Pick<StepContext, 'agent' | 'ledger'>): Promise<Place[]> {
  const places: Place[] = [
    ...agent.restoreRoots.map((path) => ({ path, use: 'restore root' as const })),
    { path: agent.scratchPath, use: 'scratch' },
    { path: ledger.folder, use: 'state' },
    ...(await ledger.copies.directories()).map((path) => ({ path, use: 'copy' as const })),
    ...[...agent.clusters.values()]
      .flatMap(({ copies }) => copies)
      .map(({ directory }) => ({ path: directory, use: 'named copy' as const })),
  ];
  return Promise.all(
    places.map(async ({ path, use }) => ({ path: await resolveLinks(path), use })),
  );
}

export async function assertFitForCopy(context: StepContext, pgdata: string): Promise<void> {
  const places = await placesOf(context);
  const objection = objectionToCopy(pgdata, places);
  if (objection === undefined) return;

  const root = places.find(({ path, use }) => use === 'restore root' && isWithin(path, pgdata));
  const example = root ? `, such as "${join(root.path, `${context.cluster.name}-copy`)}"` : '';
  throw refuseDestination(
    `a copy cannot go into "${pgdata}": ${objection}`,
    { pgdata },
    `Nothing was changed. Give the copy a new directory of its own${example}.`,
  );
}

export async function assertApartFromClusters(agent: AgentFile, path: string): Promise<void> {
  for (const { name, settings } of agent.clusters.values()) {
    for (const used of [settings.pgdata, settings.backupPath, settings.arclogPath]) {
      const real = used?.startsWith('/') ? await resolveLinks(used) : undefined;
      if (real === undefined || !(isWithin(real, path) || isWithin(path, real))) continue;
      throw refuseDestination(
        `"${path}" overlaps "${real}" of the cluster ${name}`,
        { path },
        'Choose a directory of its own.',
      );
    }
  }
}
