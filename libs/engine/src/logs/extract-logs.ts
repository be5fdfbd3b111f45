import { mkdir, readdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { holdsData, type BackupRecord } from '#catalog/backup-record';
import { PgmusterError } from '#common/errors';
import { LOST_AND_FOUND, ifExists } from '#common/files';
import { loadFiles } from '#repository/packs/chain-image';

import type { Operation } from '../operation.js';
import { batchSlices, withSources } from '../pool/batches.js';

/** Writes the newest stored version of each server log in the selected backups. Returns the names. */
export async function extractServerLogs(
  op: Operation,
  select: (backup: BackupRecord) => boolean,
  directory: string,
): Promise<string[]> {
  if (((await ifExists(readdir(directory))) ?? []).some((name) => name !== LOST_AND_FOUND)) {
    throw new PgmusterError('DESTINATION_REFUSED', `"${directory}" is not empty`, {
      facts: { directory },
      hint: 'Give a new or empty directory.',
    });
  }

  const { records } = op.repository;
  const written = new Set<string>();
  for (const { id, logs } of (await records.load()).backups.filter(holdsData).filter(select)) {
    const files = (logs ? await loadFiles(op.repository, id, logs.manifest) : []).filter(
      ({ path }) => !written.has(path),
    );
    for (const { path } of files) {
      await mkdir(dirname(join(directory, path)), { recursive: true, mode: 0o700 });
      written.add(path);
    }

    await op.pool.map(batchSlices(files), op.signal, (batch) => {
      const slices = batch.map((slice) => withSources(slice, join(directory, slice.file.path)));
      return op.pool.run('writeSlices', { chain: [id], owner: undefined, slices });
    });
  }
  return [...written].sort();
}
