import { PgmusterError } from '#common/errors';
import type { Log } from '#common/log';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { expandSettings } from '#postgres/client/conninfo';
import { runningPostmaster } from '#postgres/server/postmaster';
import { refuseOldCatalog } from '#settings/catalog-files';
import { readIniSettings } from '#settings/ini';

import type { Patience } from '#storage/outage';
import type { ClusterEntry } from './agent-file.js';
import type { MirrorEntry } from './mirror-entry.js';

/** What pg_rman.ini may say of the cluster's own host. On a backup host, those paths may be another cluster's. */
const ON_ANOTHER_HOST = {
  pgdata: undefined,
  pgconfPath: undefined,
  arclogPath: undefined,
  srvlogPath: undefined,
  withServerlog: undefined,
};

/** The cluster's entry in the agent file, over the repository's pg_rman.ini as it is now. */
export async function settingsOf(
  { settings, remote }: ClusterEntry,
  log: Log,
  patience?: Patience,
): Promise<ClusterEntry['settings']> {
  await refuseOldCatalog(settings.backupPath);
  const stored = await readIniSettings(settings.backupPath, log, { patience });
  // Hosts of both kinds may share a repository, so only the entry says which kind this one is.
  return { ...stored, ...(remote && ON_ANOTHER_HOST), ...settings, remote: remote !== undefined };
}

/** Leads to the cluster's own server. It never falls back on the default port, which may be another cluster's. */
export async function connectionTo({
  name,
  connection,
  settings,
}: ClusterEntry): Promise<ConnectionSettings> {
  const { pgdata } = settings;
  const server = pgdata === undefined ? undefined : await runningPostmaster(pgdata);
  const own = { ...(await expandSettings(connection)), localPort: server?.port };
  const { PGHOST, PGHOSTADDR, PGPORT } = { ...process.env, ...own.variables };
  if (server || own.host || own.port || PGHOST || PGHOSTADDR || PGPORT) return own;

  throw pgdata === undefined
    ? new PgmusterError(
        'INVALID_SETTINGS',
        `this agent does not know where the server of "${name}" is`,
        {
          facts: { cluster: name },
          hint: 'Its entry in the agent file has no "pgdata", "host" or "port". Ask the agent on the cluster\'s host, or add those and send this one SIGHUP.',
        },
      )
    : new PgmusterError('CLUSTER_NOT_READY', `the server of "${name}" is not running`, {
        facts: { cluster: name, pgdata },
        hint: 'Start it, and ask again.',
      });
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
