import { constants } from 'node:fs';
import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';

import { ifExists, mayAccess, type Owner } from '#common/files';

import type { Operation } from '../../operation.js';
import { nearestExisting } from '../observe/destination-guards.js';
import { foldersApart } from '../observe/destination.js';
import { WORK_FOLDER } from '../observe/kept-state.js';
import { fitsBeside, type Load } from './free-space.js';
import type { RestorePlan } from './plan.js';
import type { WayBack } from './way-back.js';

/**
 * How a restore comes by its files.
 *
 * - "build beside": it writes them into a stage, and proves each page as it does. Nothing else is
 *   touched until all are there, so a server may go on running in the destination.
 * - "built": an earlier step has done that.
 * - "prove first": it reads the whole chain, and later writes where the old cluster was.
 */
export type Method = 'build beside' | 'built' | 'prove first';

/** Sums up all that a stage's files depend on. */
export function stageKey(
  { chain, tablespaces, destination }: RestorePlan,
  owner: Owner | undefined,
): string {
  // The backup has none of a restore's own folders, which come and go.
  const skipped = destination.preserved.filter((path) => !basename(path).startsWith(WORK_FOLDER));
  const places = tablespaces.map(({ oid, folder }) => [oid, folder]);
  return JSON.stringify([chain.map(({ id }) => id), places, skipped.toSorted(), owner]);
}

export function isBuilt(plan: RestorePlan, owner: Owner | undefined): boolean {
  const { stage, mountedPart } = plan.destination;
  return (
    stage?.phase === 'built' &&
    stage.key === stageKey(plan, owner) &&
    mountedPart === undefined &&
    !plan.request.delta
  );
}

/** Proves first only where the restore must erase, or must stop a server, to make way for the files. */
export async function chooseMethod(
  op: Operation,
  plan: RestorePlan,
  files: Load['files'],
  { keeps }: WayBack,
): Promise<Method> {
  const { destination, request, tablespaces } = plan;
  const erases = destination.occupied && (keeps === 'nothing' || request.delta);
  if (erases || destination.mountedPart !== undefined) return 'prove first';

  for (const folder of foldersApart(
    destination,
    tablespaces.map((tablespace) => tablespace.folder),
  )) {
    if (!(await canRenameInto(folder))) return 'prove first';
  }
  return (await fitsBeside(op, plan, files)) ? 'build beside' : 'prove first';
}

/** A tablespace's stage lies beside its folder, which may be a mount point or all that this user may write to. */
async function canRenameInto(folder: string): Promise<boolean> {
  const parent = await nearestExisting(dirname(folder));
  const own = await ifExists(stat(folder));
  return mayAccess(parent, constants.W_OK) && (!own || own.dev === (await stat(parent)).dev);
}
