import { lstat, readdir } from 'node:fs/promises';
import { join, relative } from 'node:path';

import { isUsable, type BackupRecord, type BackupSizes } from '#catalog/backup-record';
import { PgmusterError, unlessCorrupt } from '#common/errors';
import { LOST_AND_FOUND, ifExists } from '#common/files';
import { CONTROL_FILE } from '#postgres/cluster/control-file';
import { describeFile, isReadable, type ClusterFile } from '#postgres/cluster/data-directory';
import { loadFiles } from '#repository/packs/chain-image';
import type { StoredFile } from '#repository/packs/manifest';
import type { RecordChange } from '#repository/records/records';

import { FileCopy } from '../copy/file-copy.js';
import type { Operation } from '../operation.js';
import { liesInForeignCluster } from '../own-cluster.js';

/** The files in the server's log directory, which does not exist until something is logged there. */
export async function listServerLogs(op: Operation): Promise<ClusterFile[]> {
  const { srvlogPath, repository } = op;
  if (srvlogPath === undefined) return [];
  if (await liesInForeignCluster(repository, srvlogPath)) {
    op.log('warning', `SRVLOG_PATH, "${srvlogPath}", is another cluster's, and is left alone`);
    return [];
  }
  const paths = await Array.fromAsync(readableFiles(op, srvlogPath));

  // Whatever is in it may be pruned.
  const foreign = paths.find(
    (path) => path.endsWith(`/${CONTROL_FILE}`) || path.startsWith(`${repository.address}/`),
  );
  if (foreign !== undefined) {
    throw new PgmusterError(
      'INVALID_ARGUMENT',
      `SRVLOG_PATH "${srvlogPath}" holds more than logs`,
      {
        facts: { found: foreign },
        hint: "Give the server's logs a directory of their own.",
      },
    );
  }

  const files: ClusterFile[] = [];
  for (const path of paths.sort()) {
    const stats = await ifExists(lstat(path));
    if (stats) files.push(describeFile(relative(srvlogPath, path), stats));
  }
  return files;
}

async function* readableFiles(op: Operation, directory: string): AsyncGenerator<string> {
  for (const name of (await ifExists(readdir(directory))) ?? []) {
    const path = join(directory, name);
    const stats = name === LOST_AND_FOUND ? undefined : await ifExists(lstat(path));
    if (!stats || !(stats.isFile() || stats.isDirectory())) continue;

    if (!isReadable(path, stats)) op.log('warning', `"${path}" cannot be read, and is passed over`);
    else if (stats.isFile()) yield path;
    else yield* readableFiles(op, path);
  }
}

export interface StoredLog extends StoredFile {
  readonly backupId: string;
}

/** For each of `files` that a usable backup holds with the same size and mtime, that copy. */
export async function findStoredLogs(
  { repository }: Operation,
  files: readonly ClusterFile[],
): Promise<Map<string, StoredLog>> {
  const wanted = new Map(files.map((file) => [file.path, file]));
  const oldest = files.reduce((time, { mtime }) => Math.min(time, mtime), Infinity);
  const found = new Map<string, StoredLog>();

  for (const { id, logs, endedAt } of (await repository.records.load()).backups.filter(isUsable)) {
    if (!logs || (endedAt ?? 0) < oldest || found.size === wanted.size) continue;

    for (const stored of (await unlessCorrupt(loadFiles(repository, id, logs.manifest))) ?? []) {
      const file = wanted.get(stored.path);
      const same = file?.size === stored.size && file.mtime === stored.mtime;
      if (same && !found.has(stored.path)) found.set(stored.path, { ...stored, backupId: id });
    }
  }
  return found;
}

/** Adds the logs that no backup holds yet to a running backup. */
export async function storeServerLogs(
  op: Operation,
  backup: BackupRecord,
  sizes: BackupSizes,
): Promise<RecordChange> {
  const all = await listServerLogs(op);
  const stored = await findStoredLogs(op, all);
  return storeLogFiles(
    op,
    backup,
    sizes,
    op.srvlogPath!,
    all.filter(({ path }) => !stored.has(path)),
  );
}

export async function storeLogFiles(
  op: Operation,
  backup: BackupRecord,
  sizes: BackupSizes,
  directory: string,
  files: readonly ClusterFile[],
): Promise<RecordChange> {
  const copy = FileCopy.begin(op, {
    backupId: backup.id,
    compress: backup.compressed,
    chain: [],
  });
  await copy.addFiles({ directories: [], files, locate: (path) => join(directory, path) });

  const { manifest, readBytes, storedBytes } = await copy.commit('logs');
  return { logs: { manifest, readBytes }, sizes: { ...sizes, stored: sizes.stored + storedBytes } };
}
