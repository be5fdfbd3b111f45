import { hostname, tmpdir } from 'node:os';

import { resolveLinks } from '#common/files';
import type { Log } from '#common/log';
import {
  clearAbandonedDrills,
  drillDirectory,
  isDeadProcess,
  processAsOwner,
} from '#engine/drill/scratch';
import type { Options } from '#settings/table';

/** Names this process's scratch server. Unless it is a dry run, removes those that killed commands have left. */
export async function scratchDirectory({ scratch, check }: Options, log: Log): Promise<string> {
  const folder = await resolveLinks(scratch ?? tmpdir());
  const isAbandoned = (owner: string): boolean => isDeadProcess(owner, hostname());
  for (const path of check ? [] : await clearAbandonedDrills(folder, isAbandoned)) {
    log('notice', `removed the abandoned drill "${path}"`);
  }
  return drillDirectory(folder, processAsOwner(hostname()));
}
