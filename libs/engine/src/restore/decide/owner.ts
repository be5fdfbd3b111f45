import { stat } from 'node:fs/promises';
import { hostname } from 'node:os';

import { handOverTo, type Owner } from '#common/files';
import { postgresUser } from '#postgres/server/pg-ctl';

import type { Operation } from '../../operation.js';
import { nearestExisting } from '../observe/destination-guards.js';
import type { RestorePlan } from './plan.js';

/** Whom root gives the restored files to. The old host's numbers may be other users' on a new one. */
export async function ownerFor(
  { repository }: Operation,
  { destination, chain }: RestorePlan,
): Promise<Owner | undefined> {
  const { source } = chain[0]!.content;
  const postgres = await postgresUser();
  const candidates = [
    destination.stats,
    await stat(await nearestExisting(destination.pgdata)),
    source.host === hostname() ? undefined : postgres,
    repository.directory === undefined ? undefined : await stat(repository.directory),
    source,
    postgres,
  ];
  return candidates.map(handOverTo).find((owner) => owner !== undefined);
}
