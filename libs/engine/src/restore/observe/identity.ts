import { open, readFile, readdir } from 'node:fs/promises';
import { join } from 'node:path';

import { nameGeneration } from '#catalog/generations';
import { generationWith } from '#repository/generations';
import { PgmusterError, hasCode } from '#common/errors';
import { CONTROL_FILE, parseControlFile } from '#postgres/cluster/control-file';
import { walFileKind } from '#postgres/wal/wal-name';
import { LONG_HEADER_SIZE, readSegmentHeader } from '#postgres/wal/wal-page';
import type { BackupSource } from '#repository/backup-source';

import { HELD_BACK_CONTROL_FILE } from '../../own-files.js';
import { WORK_FOLDER } from './kept-state.js';

/** Where the old cluster's pg_control lies while that is kept. */
export const KEPT_CONTROL_FILE = `${WORK_FOLDER}/pg_control.kept`;

/**
 * The system identifier of the cluster in a directory, or of what is left of one. A lost or damaged
 * control file is a reason to restore, so it does not stand in the way; the WAL then tells.
 */
export async function identityOf(pgdata: string): Promise<bigint | undefined> {
  return (await identityByControlFile(pgdata)) ?? identityByWal(pgdata);
}

async function identityByControlFile(pgdata: string): Promise<bigint | undefined> {
  for (const path of [CONTROL_FILE, HELD_BACK_CONTROL_FILE, KEPT_CONTROL_FILE].map((name) =>
    join(pgdata, name),
  )) {
    const control = await readFile(path)
      .then((bytes) => parseControlFile(bytes, path))
      .catch((error: unknown) => {
        // A whole control file of an unknown version is another cluster's, not a damaged one.
        if (hasCode(error, 'UNSUPPORTED_CLUSTER')) throw error;
        return undefined;
      });
    if (control) return control.systemIdentifier;
  }
  return undefined;
}

async function identityByWal(pgdata: string): Promise<bigint | undefined> {
  const identifiers = await identifiersIn(join(pgdata, 'pg_wal')).catch(() => []);
  // A header may be what is damaged.
  return identifiers.length > 0 && identifiers.every((one) => one === identifiers[0])
    ? identifiers[0]
    : undefined;
}

/** The system identifier in each segment of a folder. */
export async function identifiersIn(folder: string): Promise<bigint[]> {
  const identifiers: bigint[] = [];
  for (const name of (await readdir(folder)).filter((one) => walFileKind(one) === 'segment')) {
    await using handle = await open(join(folder, name));
    const { buffer } = await handle.read({ buffer: Buffer.alloc(LONG_HEADER_SIZE), position: 0 });
    const identifier = readSegmentHeader(buffer)?.systemIdentifier;
    if (identifier !== undefined) identifiers.push(identifier);
  }
  return identifiers;
}

/** Refuses a directory that holds another cluster than the backups', or the remains of another. */
export async function assertOwnDirectory(
  { cluster, description }: BackupSource,
  pgdata: string,
): Promise<void> {
  const byControlFile = await identityByControlFile(pgdata);
  if (byControlFile === undefined) await assertSameVersion(cluster.majorVersion, pgdata);
  const identity = byControlFile ?? (await identityByWal(pgdata));
  if (identity === undefined || identity === cluster.systemIdentifier) return;

  const other = description && generationWith(description, identity);
  if (other) {
    const own = generationWith(description, cluster.systemIdentifier)!;
    throw new PgmusterError(
      'WRONG_CLUSTER',
      `"${pgdata}" holds the cluster of ${nameGeneration(other.number, other.cluster.majorVersion)}, and this would restore ${nameGeneration(own.number, cluster.majorVersion)}`,
      {
        facts: { pgdata, systemIdentifier: String(identity), generation: other.number },
        hint: `Nothing was changed. A restore never crosses pg_upgrade in place: make a copy, or restore into an empty directory. To restore the cluster that is there, give --generation ${other.number}.`,
      },
    );
  }
  throw new PgmusterError('WRONG_CLUSTER', `"${pgdata}" holds another cluster`, {
    facts: { pgdata, systemIdentifier: String(identity) },
    hint: 'Check -D, or PGDATA in your environment. If that cluster is to go, move it away or empty the directory first; on Debian, pg_dropcluster removes the one that the package made.',
  });
}

/** Without its control file, PG_VERSION tells a cluster from the one that it was upgraded to. */
async function assertSameVersion(majorVersion: number, pgdata: string): Promise<void> {
  const text = await readFile(join(pgdata, 'PG_VERSION'), 'latin1').catch(() => '');
  const version = /^(\d{1,3}(\.\d)?)\n$/.exec(text)?.[1];
  if (version === undefined || Number(version) === majorVersion) return;

  throw new PgmusterError(
    'WRONG_CLUSTER',
    `"${pgdata}" holds a cluster of PostgreSQL ${version}, and the backups are of ${majorVersion}`,
    {
      facts: { pgdata, version },
      hint: 'Check -D, or PGDATA in your environment. If that cluster is to go, move it away first.',
    },
  );
}
