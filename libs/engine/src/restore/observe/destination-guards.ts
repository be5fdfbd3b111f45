import { constants } from 'node:fs';
import { access, readdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { PgmusterError, type Facts } from '#common/errors';
import { ifExists, isWithin } from '#common/files';
import { CONTROL_FILE } from '#postgres/cluster/control-file';

import { RESTORE_MARKER } from '../../own-files.js';
import { WORK_FOLDER } from './kept-state.js';

const CLUSTER_ENTRY =
  /^(PG_VERSION|base|global|pg_[a-z_]+|postgresql\.(auto\.)?conf|postmaster\.(pid|opts))$/;
const ENOUGH_ENTRIES = 6;

export function refuseDestination(message: string, facts: Facts, hint: string): PgmusterError {
  return new PgmusterError('DESTINATION_REFUSED', message, { facts, hint });
}

/**
 * Whether the directory holds a cluster or the remains of one, and not just `preserved` paths. Throws
 * when it holds anything else, as a path that is one level too high or too low does.
 */
export async function holdsCluster(pgdata: string, preserved: readonly string[]): Promise<boolean> {
  const all = (await ifExists(readdir(pgdata))) ?? [];
  const names = all.filter((name) => !preserved.includes(join(pgdata, name)));

  for (const other of [...parentsOf(pgdata), ...names.map((name) => join(pgdata, name))]) {
    if (!(await stat(join(other, CONTROL_FILE)).catch(() => undefined))) continue;
    throw refuseDestination(
      `"${pgdata}" overlaps the data directory "${other}"`,
      { pgdata, other },
      'Check the path.',
    );
  }

  const known = names.filter((name) => CLUSTER_ENTRY.test(name));
  const isOurs = (name: string): boolean => name.startsWith(RESTORE_MARKER) || name === WORK_FOLDER;
  if (known.length >= ENOUGH_ENTRIES || names.some(isOurs)) return true;

  const found = names.find(
    (name) =>
      !known.includes(name) && !preserved.some((path) => isWithin(join(pgdata, name), path)),
  );
  if (found === undefined) return known.length > 0;
  throw refuseDestination(
    `"${pgdata}" is not empty and is not a data directory`,
    { pgdata, found },
    'A restore empties its destination. Choose another, or empty this one yourself.',
  );
}

function parentsOf(path: string): string[] {
  return dirname(path) === path ? [] : [dirname(path), ...parentsOf(dirname(path))];
}

export function assertOutside(path: string, precious: readonly string[]): void {
  const around = precious.find((directory) => isWithin(directory, path));
  if (around === undefined) return;
  throw refuseDestination(
    `"${path}" lies in "${around}", which holds backups`,
    { path },
    'Choose a directory outside it.',
  );
}

export async function nearestExisting(path: string): Promise<string> {
  return (await ifExists(stat(path))) ? path : nearestExisting(dirname(path));
}

export async function assertWritable(path: string): Promise<void> {
  await access(await nearestExisting(path), constants.W_OK | constants.X_OK);
}
