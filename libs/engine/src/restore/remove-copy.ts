import { readdir, rm, rmdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { LOST_AND_FOUND, ifExists, isWithin } from '#common/files';
import { stopServer, type ServerLocation } from '#postgres/server/pg-ctl';

import type { Operation } from '../operation.js';
import { RESTORE_MARKER } from '../own-files.js';
import { readMarker } from '../restore-marker.js';
import { removeStage } from './build/stage.js';
import { allowTablespaces } from './build/tablespace-guard.js';
import { copyStanding } from './observe/copy-standing.js';
import { refuseDestination } from './observe/destination-guards.js';
import { lockDirectory } from './observe/directory-lock.js';
import { assertOwnDirectory } from './observe/identity.js';
import { readKeptState } from './observe/kept-state.js';
import { readStageState } from './observe/stage-state.js';

/** A copy without it is half removed, and its settings no longer tell whether it archives. */
const FIRST_TO_GO = 'PG_VERSION';

/**
 * Stops a copy and deletes it with its tablespaces. `approve` sees each directory first, and may throw.
 * The directories in `spared` stay, even if the copy was made in or around one of them.
 */
export async function removeCopy(
  { source }: Operation,
  server: ServerLocation,
  approve: (directory: string) => Promise<void>,
  spared: readonly string[] = [],
): Promise<void> {
  const { pgdata } = server;
  await using _lock = await lockDirectory(pgdata);
  await assertOwnDirectory(source, pgdata);
  // A copy that was never swapped in is only a stage.
  if (await readStageState(pgdata)) {
    await approve(pgdata);
    await removeStage(pgdata);
    if (!(await ifExists(readdir(pgdata)))?.some((name) => name !== LOST_AND_FOUND)) return;
  }

  const marker = await readMarker(pgdata);
  const standing = await copyStanding(pgdata, marker, await source.catalog());
  if (standing === 'archiving' && (await ifExists(stat(join(pgdata, FIRST_TO_GO))))) {
    throw refuseDestination(
      `the copy in "${pgdata}" has had its archiving turned on, so it may be in use as the cluster`,
      { pgdata },
      'Nothing was removed. If nobody needs its rows, set its archive_mode to off, and remove it again.',
    );
  }
  if (!marker || (standing !== 'plain' && standing !== 'archiving')) {
    throw refuseDestination(
      `"${pgdata}" is not a copy`,
      { pgdata },
      'Nothing was removed. A copy that has been backed up is the cluster from then on.',
    );
  }
  if (await readKeptState(pgdata)) {
    throw refuseDestination(
      `"${pgdata}" keeps the cluster that the copy replaced`,
      { pgdata },
      'Nothing was removed. Put that back with "pgmuster restore --undo", or give it up with "pgmuster restore --forget-old".',
    );
  }
  const outside = marker.tablespaceFolders.filter((folder) => !isWithin(pgdata, folder));
  for (const directory of [pgdata, ...outside]) await approve(directory);

  await stopServer(server, 'immediate');
  await allowTablespaces(pgdata);
  // The marker goes last, so that a removal which is cut off can be run again.
  const holdsSpared = (path: string): boolean => spared.some((one) => isWithin(path, one));
  const names = (await readdir(pgdata)).filter(
    (name) =>
      name !== RESTORE_MARKER && name !== LOST_AND_FOUND && !holdsSpared(join(pgdata, name)),
  );
  for (const path of [
    join(pgdata, FIRST_TO_GO),
    ...outside,
    ...[...names, RESTORE_MARKER].map((name) => join(pgdata, name)),
  ]) {
    await rm(path, { recursive: true, force: true, maxRetries: 5 });
  }
  // A mount point stays.
  if (!holdsSpared(pgdata)) await rmdir(pgdata).catch(() => {});
}
