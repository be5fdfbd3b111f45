import { readdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';

import type { DataBackup } from '#catalog/backup-record';
import { PgmusterError } from '#common/errors';
import { LOST_AND_FOUND, ifExists, isWithin, resolveLinks } from '#common/files';

import type { Destination } from '../observe/destination.js';
import { assertOutside, assertWritable, refuseDestination } from '../observe/destination-guards.js';
import type { TablespaceMapping } from '../restore-request.js';

/** In a copy's data directory: its tablespaces, by their OIDs. */
export const GATHERED = 'pgmuster_tablespaces';

export interface PlannedTablespace {
  /** Null for one that is created by replaying WAL. */
  readonly oid: number | null;
  readonly location: string;
  /** This version's folder in the location, with links resolved. */
  readonly folder: string;
  /** The folder holds files that no data directory is known to use; they are moved aside. */
  readonly hasStrays: boolean;
}

interface TablespaceInput {
  readonly backup: DataBackup;
  readonly destination: Destination;
  readonly mappings: readonly TablespaceMapping[];
  /** Put the tablespaces that have no mapping inside the data directory. */
  readonly gather: boolean;
  /** The locations that the WAL to be replayed creates tablespaces in. */
  readonly created: readonly string[];
  readonly folderName: string;
}

/** Decides where each tablespace goes, and refuses to touch one that another cluster may use. */
export async function planTablespaces(input: TablespaceInput): Promise<PlannedTablespace[]> {
  const { backup, destination, mappings, folderName } = input;
  const { tablespaces, source } = backup.content;
  assertAllUsed(
    mappings,
    tablespaces.map(({ location }) => location),
  );

  const inPlace = source.pgdata === destination.pgdata;

  const planned: PlannedTablespace[] = [];
  for (const { oid, location } of [
    ...tablespaces.map(({ oid, location }) => ({
      oid,
      location:
        mapped(location, mappings) ??
        (input.gather ? join(destination.pgdata, GATHERED, String(oid)) : location),
    })),
    ...input.created.map((location) => ({ oid: null, location })),
  ]) {
    const folder = await resolveLinks(join(location, folderName));
    assertOutside(folder, destination.preserved);
    await assertWritable(folder);

    const ours =
      destination.tablespaceFolders.includes(folder) || isWithin(destination.pgdata, folder);
    const hasStrays =
      !ours && ((await ifExists(readdir(folder))) ?? []).some((name) => name !== LOST_AND_FOUND);
    if ((!ours && destination.usedByOthers.includes(folder)) || (hasStrays && !inPlace)) {
      throw inUse(location, oid);
    }

    const sameFolder = planned.find((other) => other.folder === folder);
    if (sameFolder && oid !== null) throw inUse(location, oid);
    if (!sameFolder) planned.push({ oid, location, folder, hasStrays });
  }
  return planned;
}

function mapped(location: string, mappings: readonly TablespaceMapping[]): string | undefined {
  return mappings.findLast(({ from }) => resolve(from) === resolve(location))?.to;
}

function assertAllUsed(mappings: readonly TablespaceMapping[], locations: readonly string[]): void {
  const unused = mappings.find(
    ({ from }) => !locations.some((location) => resolve(location) === resolve(from)),
  );
  if (!unused) return;

  throw new PgmusterError('INVALID_ARGUMENT', `the backup has no tablespace in "${unused.from}"`, {
    facts: { tablespaces: locations.join(', ') || 'none' },
    hint: 'Map a tablespace by the location that it had when it was backed up.',
  });
}

function inUse(location: string, oid: number | null): PgmusterError {
  return refuseDestination(
    `the tablespace directory "${location}" is already in use`,
    { location, oid },
    oid === null
      ? 'Replaying CREATE TABLESPACE would write there, and cannot be redirected. Restore from a later backup, or on another host.'
      : `Map it to an empty directory of its own: --tablespace-mapping "${location}=NEW".`,
  );
}
