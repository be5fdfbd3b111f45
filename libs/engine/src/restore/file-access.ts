import { stat } from 'node:fs/promises';

import { handOverTo, type Owner } from '#common/files';
import { postgresUser } from '#postgres/pg-ctl';

import type { Operation } from '../operation.js';
import type { RestorePlan } from './plan.js';

/** The owner and mode of the files that a restore adds to the cluster. */
export interface FileAccess {
  readonly owner: Owner | undefined;
  readonly mode: number;
}

/** Whom root gives the restored files to. On a new host the postgres user has another number. */
export async function ownerFor(
  { repository }: Operation,
  { destination, chain }: RestorePlan,
): Promise<Owner | undefined> {
  return (
    handOverTo(destination.stats) ??
    handOverTo(repository.directory === undefined ? undefined : await stat(repository.directory)) ??
    handOverTo(chain[0]!.content.source) ??
    handOverTo(await postgresUser())
  );
}
