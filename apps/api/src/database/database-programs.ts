import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

import { PgmusterError } from '#common/errors';
import { ifExists, type Owner } from '#common/files';
import { embeddedBinaries, embeddedMajorVersion } from '#postgres/server/embedded';
import { findPrograms, newestPrograms } from '#postgres/server/programs';

/** BullMQ's PostgreSQL backend needs this. */
const OLDEST_VERSION = 13;

/**
 * The folder of the programs that run the API's own database: those that npm installed, or else the
 * system's. A database that exists keeps its major version, whatever has been installed since.
 */
export async function databasePrograms(
  pgdata: string,
  owner: Owner | undefined,
  home: string,
): Promise<string> {
  const text = await ifExists(readFile(join(pgdata, 'PG_VERSION'), 'utf8'));
  const needed = text === undefined ? undefined : parseInt(text);

  const embedded = await embeddedMajorVersion();
  if (embedded !== undefined && embedded === (needed ?? embedded)) {
    return embeddedBinaries(owner, home);
  }

  if (needed === undefined) {
    const newest = await newestPrograms();
    if (newest && newest.majorVersion >= OLDEST_VERSION) return newest.pgBin;
    throw new PgmusterError(
      'INVALID_SETTINGS',
      `no PostgreSQL ${OLDEST_VERSION} or later is installed to run the API's database`,
      {
        facts: { found: newest?.majorVersion },
        hint: "Install PostgreSQL's server, put the folder of its pg_ctl on PATH, or set PGMUSTER_DATABASE_URL.",
      },
    );
  }

  const programs = await findPrograms(needed);
  if (programs?.majorVersion === needed) return programs.pgBin;
  throw new PgmusterError(
    'INVALID_SETTINGS',
    `the API's database is of PostgreSQL ${needed}, which is not installed`,
    {
      facts: { pgdata, majorVersion: needed },
      hint: `Nothing was changed. Install PostgreSQL ${needed}, or put the folder of its pg_ctl on PATH.`,
    },
  );
}
