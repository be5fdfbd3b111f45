import { stat, unlink } from 'node:fs/promises';
import { basename, join } from 'node:path';

import { filesBeyond, type FileLimits } from '#catalog/retention-policy';
import { hasCode, unlessCorrupt } from '#common/errors';
import { ifExists } from '#common/files';
import { readyFiles } from '#postgres/wal/archive-status';
import { describeFile, type ClusterFile } from '#postgres/cluster/data-directory';
import { currentLogFiles } from '#postgres/server/postmaster';
import { walFileKind } from '#postgres/wal/wal-name';

import { findStoredLogs, listServerLogs, type StoredLog } from '../logs/store-logs.js';
import type { Operation } from '../operation.js';
import { batchSlices, withSources } from '../pool/batches.js';
import { archiveDirectoryOf } from '../wal/archive-directory.js';

export interface PruneRequest {
  /** Unset for a remote cluster, whose directories are not on this host. */
  readonly pgdata: string | undefined;
  readonly compress: boolean;
  readonly arclog: FileLimits;
  readonly srvlog: FileLimits;
  /** Only say which files are beyond the limits. */
  readonly dryRun?: boolean;
}

/**
 * Removes old files from the archive and log directories, each only after its stored copy has been
 * read back and found equal. Returns their paths.
 */
export async function pruneDirectories(op: Operation, request: PruneRequest): Promise<string[]> {
  const pruned = [...(await pruneArchive(op, request)), ...(await pruneLogs(op, request))];
  if (pruned.length > 0 && !request.dryRun) {
    op.log('info', `pruned ${pruned.length} archived or log file(s)`);
  }
  return pruned;
}

async function pruneArchive(
  op: Operation,
  { pgdata, compress, arclog, dryRun }: PruneRequest,
): Promise<string[]> {
  const directory = archiveDirectoryOf(op);
  if (!directory || (arclog.files ?? arclog.days) === undefined) return [];

  const arclogPath = directory.path;
  const names = await directory.withoutForeign(await directory.names());
  const unfinished = new Set(pgdata === undefined ? [] : await readyFiles(pgdata));
  const segments: ClusterFile[] = [];
  for (const name of names.filter(
    (entry) => walFileKind(entry) === 'segment' && !unfinished.has(entry),
  )) {
    const stats = await ifExists(stat(join(arclogPath, name)));
    if (stats?.size === op.repository.cluster.walSegmentSize) {
      segments.push(describeFile(name, stats));
    }
  }

  // A segment's .backup and .partial files go with it.
  const old = new Set(filesBeyond(segments, arclog, Date.now()).map(({ path }) => path));
  const doomed = names.filter((name) => old.has(name.slice(0, 24))).sort();
  if (dryRun) return doomed.map((name) => join(arclogPath, name));

  const removed = await op.pool.map(doomed, op.signal, (name) => {
    const path = join(arclogPath, name);
    return removeIf(op, path, op.pool.run('confirmWalFile', { name, path, compress }));
  });
  return removed.flat();
}

async function pruneLogs(
  op: Operation,
  { pgdata, srvlog, dryRun }: PruneRequest,
): Promise<string[]> {
  const { srvlogPath } = op;
  if (pgdata === undefined || srvlogPath === undefined) return [];
  if ((srvlog.files ?? srvlog.days) === undefined) return [];

  const current = (await currentLogFiles(pgdata)).map((path) => basename(path));
  const doomed = filesBeyond(await listServerLogs(op), srvlog, Date.now()).filter(
    ({ path }) => !current.includes(basename(path)),
  );
  if (dryRun) return doomed.map(({ path }) => join(srvlogPath, path));

  const stored = await findStoredLogs(op, doomed);
  const removed = await op.pool.map(doomed, op.signal, (file) => {
    const path = join(srvlogPath, file.path);
    return removeIf(op, path, equalsStored(op, stored.get(file.path), path));
  });
  return removed.flat();
}

async function equalsStored(
  op: Operation,
  stored: StoredLog | undefined,
  path: string,
): Promise<boolean> {
  if (!stored) return false;

  for (const batch of batchSlices([stored])) {
    const slices = batch.map((slice) => withSources(slice, path));
    if (
      !(await unlessCorrupt(op.pool.run('compareSlices', { chain: [stored.backupId], slices })))
    ) {
      return false;
    }
  }
  return (await stat(path)).size === stored.size;
}

async function removeIf(
  op: Operation,
  path: string,
  confirmed: Promise<boolean>,
): Promise<string[]> {
  const isStored = await confirmed.catch((error: unknown) => {
    if (hasCode(error, 'CORRUPT_DATA', 'WRONG_CLUSTER', 'WAL_CONFLICT')) return false;
    throw error;
  });

  if (isStored) await ifExists(unlink(path));
  else op.log('warning', `keeping "${path}": the repository has no equal copy of it`);
  return isStored ? [path] : [];
}
