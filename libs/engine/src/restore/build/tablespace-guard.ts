import { chmod, lstat } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists } from '#common/files';

/**
 * Replaying CREATE TABLESPACE links a server to the directory that the original uses, and the two
 * would then write the same files. A copy that follows replays WAL which no plan has seen, from a
 * stream too. So its server may not make that link: it stops at such a record, and says why.
 */
export function forbidTablespaces(pgdata: string): Promise<void> {
  return chmod(join(pgdata, 'pg_tblspc'), 0o500);
}

/** Takes that back, if it was done. Nothing can move or empty the folder until then. */
export async function allowTablespaces(pgdata: string): Promise<void> {
  const folder = join(pgdata, 'pg_tblspc');
  const stats = await ifExists(lstat(folder));
  if (stats?.isDirectory() && (stats.mode & 0o777) === 0o500) await chmod(folder, 0o700);
}
