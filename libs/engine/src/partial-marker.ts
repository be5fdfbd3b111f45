import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import { PgmusterError } from '#common/errors';
import { ifExists } from '#common/files';

import { PARTIAL_MARKER } from './own-files.js';

/** A partly restored cluster has the original's system identifier, so only its marker tells them apart. */
export async function assertWholeCluster(pgdata: string): Promise<void> {
  const marker = join(pgdata, PARTIAL_MARKER);
  if (!(await ifExists(stat(marker)))) return;
  throw new PgmusterError('WRONG_CLUSTER', `"${pgdata}" has only some of the cluster's databases`, {
    facts: { pgdata },
    hint: `It was restored with --only-database, and must not be taken for the original. To keep it as a cluster of its own, give it a new repository, and then remove "${marker}".`,
  });
}
