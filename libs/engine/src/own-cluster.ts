import { dirname } from 'node:path';

import { resolveLinks } from '#common/files';
import type { Repository } from '#repository/repository';

import { identifierOf } from './generations/choose.js';

/**
 * Refuses a data directory of another cluster. One whose control file cannot be read passes, since
 * its WAL may be all that is left of it, and each segment names its own cluster.
 */
export async function assertNotForeign(repository: Repository, pgdata: string): Promise<void> {
  const identifier = await identifierOf(pgdata);
  if (identifier !== undefined) repository.assertCluster(identifier, `"${pgdata}"`);
}

/** Whether a path is, or lies in, the data directory of another cluster. */
export async function liesInForeignCluster(
  { cluster }: Repository,
  path: string,
): Promise<boolean> {
  // A link can lead out of a data directory as well as into one.
  for (const start of new Set([path, await resolveLinks(path)])) {
    for (let folder = start; folder !== dirname(folder); folder = dirname(folder)) {
      const identifier = await identifierOf(folder);
      if (identifier === cluster.systemIdentifier) break;
      if (identifier !== undefined) return true;
    }
  }
  return false;
}
