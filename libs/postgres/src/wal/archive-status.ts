import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists } from '#common/files';

export const ARCHIVE_STATUS = 'pg_wal/archive_status';

/** When the server finished a file that it has archived. Unset once a checkpoint has removed the file. */
export async function finishedAt(pgdata: string, name: string): Promise<number | undefined> {
  // The server makes this as NAME.ready, and a rename keeps its time.
  const status = await stat(join(pgdata, ARCHIVE_STATUS, `${name}.done`)).catch(() => undefined);
  return status?.mtimeMs;
}

/** The WAL files that wait for the archiver, sorted by name. */
export async function readyFiles(pgdata: string): Promise<string[]> {
  const names = (await ifExists(readdir(join(pgdata, ARCHIVE_STATUS)))) ?? [];
  return names
    .filter((name) => name.endsWith('.ready'))
    .map((name) => name.slice(0, -'.ready'.length))
    .sort();
}
