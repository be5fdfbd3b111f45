import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import { walNeeds } from '#catalog/wal-needs';
import { mapConcurrently } from '#common/concurrency';
import { hasCode } from '#common/errors';
import { finishedAt, readyFiles } from '#postgres/wal/archive-status';
import { parseSegmentName, timelineOfName, walFileKind } from '#postgres/wal/wal-name';

import type { Repository } from '#repository/repository';
import { trackProgress, type Operation } from '../operation.js';
import { archiveDirectoryOf } from './archive-directory.js';
import { WalUploader } from './wal-uploader.js';

interface SweepSettings {
  /** Unset when no server writes this cluster's files there any more. */
  readonly pgdata: string | undefined;
  readonly compress: boolean;
}

/** The archived files from the oldest of these on. */
export async function storedAmong(
  { wal }: Repository,
  names: readonly string[],
): Promise<string[]> {
  const [oldest] = names.filter((name) => walFileKind(name) !== 'history').sort();
  return oldest === undefined ? [] : wal.names.from(oldest);
}

/** Stores the files of the archive directory that some backup needs and the repository lacks. */
export async function sweepArchive(
  op: Operation,
  { pgdata, compress }: SweepSettings,
): Promise<{ read: number; stored: number }> {
  const directory = archiveDirectoryOf(op);
  const totals = { read: 0, stored: 0 };
  if (!directory) return totals;
  const arclogPath = directory.path;

  const { wal, records, cluster } = op.repository;
  // A directory that is gone is an error here, since the server archives into it.
  await stat(arclogPath);
  const found = await directory.names();
  // What the archiver has not yet acknowledged may be half copied.
  const passOver = new Set([
    ...(pgdata === undefined ? [] : await readyFiles(pgdata)),
    ...(await storedAmong(op.repository, found)),
  ]);

  const { hasCostlyRequests } = op.repository.capabilities;
  const uploader = new WalUploader(op, compress);
  const store = async (name: string): Promise<void> => {
    try {
      const file = {
        name,
        path: join(arclogPath, name),
        finishedAt: pgdata === undefined ? undefined : await finishedAt(pgdata, name),
      };
      const result = await (hasCostlyRequests
        ? uploader.store(file)
        : op.pool.run('storeWalFile', { ...file, origin: 'archived', compress }));
      totals.read += result.read;
      totals.stored += result.stored;
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA', 'WRONG_CLUSTER', 'WAL_CONFLICT')) throw error;
      op.log('warning', `passing over a file in "${arclogPath}": ${error.message}`);
    }
  };

  const fresh = found.filter((name) => !passOver.has(name));
  const stored = await wal.histories();
  const histories = fresh.filter(
    (name) => walFileKind(name) === 'history' && !stored.has(timelineOfName(name)),
  );
  await op.pool.map(await directory.withoutForeign(histories), op.signal, store);

  const isNeeded = walNeeds(await records.load(), await wal.histories(), cluster.walSegmentSize);
  const needed = fresh.filter(
    (name) =>
      walFileKind(name) !== 'history' && isNeeded(parseSegmentName(name, cluster.walSegmentSize)),
  );
  const files = await directory.withoutForeign(needed);
  const advance = trackProgress(op, 'archive', files.length * cluster.walSegmentSize);
  await mapConcurrently(files, hasCostlyRequests ? uploader.lanes : op.pool.size, async (name) => {
    op.signal.throwIfAborted();
    await store(name);
    advance(cluster.walSegmentSize);
  });
  return totals;
}
