import { join } from 'node:path';

import { isWithin, resolveLinks } from '#common/files';
import { refuseDestination } from '#engine/restore/observe/destination-guards';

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
