import { hostname } from 'node:os';
import { join } from 'node:path';

import { sourcesOn, type Catalog } from '#catalog/catalog';
import { resolveLinks } from '#common/files';
import { formatZonedTime } from '#common/time';
import { formatSize } from '#common/units';
import type { BackupSource } from '#repository/backup-source';

import { identityOf } from './identity.js';
import { WORK_FOLDER, readKeptState, type KeptState } from './kept-state.js';

/** What restores have left in `pgdata` and in this host's backed-up directories, as far as those are this cluster's. */
export async function findKeptClusters(
  { cluster }: BackupSource,
  catalog: Catalog,
  pgdata: string | undefined,
): Promise<KeptState[]> {
  const given = pgdata === undefined ? [] : [await resolveLinks(pgdata).catch(() => pgdata)];
  const directories = new Set([...given, ...sourcesOn(catalog, hostname())]);
  const states = await Promise.all(
    directories.values().map(async (directory) => {
      const state = await readKeptState(directory).catch(() => undefined);
      return state &&
        (await identityOf(directory).catch(() => undefined)) === cluster.systemIdentifier
        ? state
        : undefined;
    }),
  );
  return states.filter((state) => state !== undefined);
}

export function describeKept({ phase, pgdata, since, bytes }: KeptState): {
  message: string;
  fix: string;
} {
  const folder = join(pgdata, WORK_FOLDER);
  if (phase === 'kept') {
    return {
      message: `the cluster that a restore replaced at ${formatZonedTime(since)} is kept in "${folder}", and takes ${formatSize(bytes)}`,
      fix: '"pgmuster restore --undo" puts it back. It goes with the next validated full or incremental backup, or with "pgmuster restore --forget-old".',
    };
  }
  return {
    message: `a restore or an undo is at work in "${folder}", or was interrupted there`,
    fix:
      phase === 'discarding'
        ? '"pgmuster validate" removes what is left.'
        : 'If none runs, restore again, or put the old cluster back with "pgmuster restore --undo".',
  };
}
