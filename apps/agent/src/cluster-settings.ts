import type { Log } from '#common/log';
import { refuseOldCatalog } from '#pg-rman/catalog-files';
import { readIniSettings } from '#pg-rman/ini';

import type { ClusterEntry } from './agent-file.js';

/** The cluster's entry in the agent file, over the repository's pg_rman.ini as it is now. */
export async function settingsOf(
  { settings }: ClusterEntry,
  log: Log,
): Promise<ClusterEntry['settings']> {
  await refuseOldCatalog(settings.backupPath);
  return { ...(await readIniSettings(settings.backupPath, log)), ...settings };
}
