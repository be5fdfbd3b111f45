import { readdir } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists } from '#common/files';

export const ARCHIVE_STATUS = 'pg_wal/archive_status';

/** The WAL files that wait for the archiver, sorted by name. */
export async function readyFiles(pgdata: string): Promise<string[]> {
  const names = (await ifExists(readdir(join(pgdata, ARCHIVE_STATUS)))) ?? [];
  return names
    .filter((name) => name.endsWith('.ready'))
    .map((name) => name.slice(0, -'.ready'.length))
    .sort();
}
