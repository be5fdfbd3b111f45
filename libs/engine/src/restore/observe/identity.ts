import { readFile } from 'node:fs/promises';
import { join } from 'node:path';

import { PgmusterError, hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import { readControlFile, type ControlFile } from '#postgres/cluster/control-file';

import type { Operation } from '../../operation.js';

/** A lost or damaged control file is a reason to restore, and must not stand in its way. */
export async function readOwnControl(
  { source }: Operation,
  pgdata: string,
): Promise<ControlFile | undefined> {
  const control = await readControlFile(pgdata).catch((error: unknown) => {
    if (!hasCode(error, 'CONTROL_FILE_MISSING', 'CORRUPT_DATA')) throw error;
  });
  if (!control || control.systemIdentifier === source.cluster.systemIdentifier) {
    return control ?? undefined;
  }

  throw new PgmusterError('WRONG_CLUSTER', `"${pgdata}" holds another cluster`, {
    facts: { pgdata, systemIdentifier: String(control.systemIdentifier) },
    hint: 'Check the path. If that cluster is to go, move it away or empty the directory first; on Debian, pg_dropcluster removes the one that the package made.',
  });
}

/** Without its control file, only PG_VERSION tells a cluster from the one that it was upgraded to. */
export async function assertSameVersion({ source }: Operation, pgdata: string): Promise<void> {
  const text = await ifExists(readFile(join(pgdata, 'PG_VERSION'), 'latin1'));
  const version = /^(\d{1,3}(\.\d)?)\n$/.exec(text ?? '')?.[1];
  const { majorVersion } = source.cluster;
  if (version === undefined || Number(version) === majorVersion) return;

  throw new PgmusterError(
    'WRONG_CLUSTER',
    `"${pgdata}" holds a cluster of PostgreSQL ${version}, and the backups are of ${majorVersion}`,
    {
      facts: { pgdata, version },
      hint: 'Check the path. If that cluster is to go, move it away first.',
    },
  );
}
