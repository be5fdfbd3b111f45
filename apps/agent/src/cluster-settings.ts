import { PgmusterError } from '#common/errors';
import type { Log } from '#common/log';
import { refuseOldCatalog } from '#settings/catalog-files';
import { readIniSettings } from '#settings/ini';

import type { Patience } from '#storage/outage';
import type { ClusterEntry } from './agent-file.js';
import type { MirrorEntry } from './mirror-entry.js';

/** The cluster's entry in the agent file, over the repository's pg_rman.ini as it is now. */
export async function settingsOf(
  { settings }: ClusterEntry,
  log: Log,
  patience?: Patience,
): Promise<ClusterEntry['settings']> {
  await refuseOldCatalog(settings.backupPath);
  return { ...(await readIniSettings(settings.backupPath, log, { patience })), ...settings };
}

export function mirrorOf({ name: cluster, mirrors }: ClusterEntry, name: string): MirrorEntry {
  const entry = mirrors.find((one) => one.name === name);
  if (entry) return entry;
  throw new PgmusterError('NOT_FOUND', `this agent has no mirror "${name}" of "${cluster}"`, {
    facts: { cluster, mirror: name },
    hint: 'Add it to "mirrors" in the agent file, and send the agent SIGHUP.',
  });
}

/** The cluster as if a mirror were its repository, which need no longer be there. */
export function inMirror(cluster: ClusterEntry, name: string): ClusterEntry {
  const { address, passphraseFile } = mirrorOf(cluster, name);
  const settings = {
    ...cluster.settings,
    backupPath: address,
    ...(passphraseFile && { passphraseFile }),
  };
  return { ...cluster, settings, mirrors: [] };
}

/** The addresses of the mirrors that have the repository's key. */
export function fallbacksOf({ mirrors }: ClusterEntry): string[] {
  return mirrors
    .filter(({ passphraseFile }) => passphraseFile === undefined)
    .map(({ address }) => address);
}
