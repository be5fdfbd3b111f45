import { readdir, rm, rmdir } from 'node:fs/promises';
import { join } from 'node:path';

import { LOST_AND_FOUND, isWithin } from '#common/files';
import { stopServer, type ServerLocation } from '#postgres/server/pg-ctl';

import { RESTORE_MARKER } from '../own-files.js';
import { refuseDestination } from './observe/destination-guards.js';
import { lockDirectory } from './observe/directory-lock.js';
import { readMarker } from '../restore-marker.js';

/** Stops a copy and deletes it with its tablespaces. `approve` sees each directory first, and may throw. */
export async function removeCopy(
  server: ServerLocation,
  approve: (directory: string) => Promise<void>,
): Promise<void> {
  const { pgdata } = server;
  await using _lock = await lockDirectory(pgdata);
  const marker = await readMarker(pgdata);
  if (!marker?.copy) {
    throw refuseDestination(`"${pgdata}" is not a copy`, { pgdata }, 'Nothing was removed.');
  }
  const outside = marker.tablespaceFolders.filter((folder) => !isWithin(pgdata, folder));
  for (const directory of [pgdata, ...outside]) await approve(directory);

  await stopServer(server, 'immediate');
  // The marker goes last, so that a removal which is cut off can be run again.
  const names = (await readdir(pgdata)).filter(
    (name) => name !== RESTORE_MARKER && name !== LOST_AND_FOUND,
  );
  for (const path of [
    ...outside,
    ...[...names, RESTORE_MARKER].map((name) => join(pgdata, name)),
  ]) {
    await rm(path, { recursive: true, force: true, maxRetries: 5 });
  }
  // A mount point stays.
  await rmdir(pgdata).catch(() => {});
}
