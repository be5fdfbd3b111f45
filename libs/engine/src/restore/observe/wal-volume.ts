import { lstat, readdir, realpath } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';

import type { Catalog } from '#catalog/catalog';
import { isSamePlace } from '#catalog/journal';
import { LOST_AND_FOUND, ifExists } from '#common/files';
import type { BackupSource } from '#repository/backup-source';

import type { RestoreRequest } from '../restore-request.js';
import { identifiersIn } from './identity.js';

/**
 * Looks for the directory that pg_wal led to when the cluster was backed up, for a destination
 * without a link. It is taken only if it is certainly the cluster's own, and no server uses it.
 */
export async function findWalVolume(
  source: BackupSource,
  { journal }: Catalog,
  pgdata: string,
  request: RestoreRequest,
): Promise<{ walLink?: string; warning?: string }> {
  const own = journal.sources.find((note) => isSamePlace(note, { host: hostname(), pgdata }));
  const note = own ?? journal.sources.findLast(({ walLink }) => walLink !== null);
  const volume = note?.walLink;
  if (!note || !volume || request.copyPort !== undefined) return {};

  const linked = await realpath(join(note.pgdata, 'pg_wal')).catch(() => undefined);
  const isInUse = linked === volume || (await isUsedByServer(volume));
  if (!own && isInUse) return {};

  const names = await readdir(volume).catch(() => undefined);
  const problem = !names
    ? 'which is not here'
    : isInUse
      ? 'which a running server uses'
      : !(await holdsOnlyOwnWal(source, volume, names))
        ? "which holds other files than this cluster's WAL"
        : (await ifExists(lstat(join(pgdata, 'pg_wal'))))
          ? `but "${pgdata}" has a pg_wal of its own`
          : !own && !request.trustDestination
            ? 'which is taken only with --trust-destination, since this is another place'
            : undefined;
  if (problem === undefined) return { walLink: await realpath(volume) };
  return {
    warning: `pg_wal was a link to "${volume}" on ${note.host}, ${problem}. WAL that is only there is not replayed, and pg_wal will be a plain directory`,
  };
}

/** A server works in its data directory. */
async function isUsedByServer(volume: string): Promise<boolean> {
  const processes = ((await ifExists(readdir('/proc'))) ?? []).filter((name) => /^\d+$/.test(name));
  const used = await Promise.all(
    processes.map((pid) => realpath(`/proc/${pid}/cwd/pg_wal`).catch(() => undefined)),
  );
  return used.includes(volume);
}

async function holdsOnlyOwnWal(
  { cluster }: BackupSource,
  volume: string,
  names: readonly string[],
): Promise<boolean> {
  if (!names.includes('archive_status')) return names.every((name) => name === LOST_AND_FOUND);

  return (await identifiersIn(volume)).every((one) => one === cluster.systemIdentifier);
}
