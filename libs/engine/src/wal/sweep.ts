import { readdir } from 'node:fs/promises';
import { join } from 'node:path';

import { walNeeds } from '#catalog/wal-needs';
import { hasCode } from '#common/errors';
import { readyFiles } from '#postgres/archive-status';
import { parseSegmentName, timelineOfName, walFileKind } from '#postgres/wal-name';

import { trackProgress, type Operation } from '../operation.js';

interface SweepSettings {
  readonly pgdata: string;
  readonly compress: boolean;
}

/** Stores the files of the archive directory that some backup needs and the repository lacks. */
export async function sweepArchive(
  op: Operation,
  { pgdata, compress }: SweepSettings,
): Promise<{ read: number; stored: number }> {
  const { arclogPath } = op;
  const totals = { read: 0, stored: 0 };
  if (arclogPath === undefined) return totals;

  const { wal, records, cluster } = op.repository;
  const found = (await readdir(arclogPath))
    .filter((name) => walFileKind(name) !== undefined)
    .sort();
  // What the archiver has not yet acknowledged may be half copied.
  const passOver = new Set([...(await readyFiles(pgdata)), ...(await wal.list('archived'))]);

  const store = async (name: string): Promise<void> => {
    try {
      const path = join(arclogPath, name);
      const result = await op.pool.run('storeWalFile', { name, path, shelf: 'archived', compress });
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
  await op.pool.map(histories, op.signal, store);

  const isNeeded = walNeeds(await records.load(), await wal.histories(), cluster.walSegmentSize);
  const files = fresh.filter(
    (name) =>
      walFileKind(name) !== 'history' && isNeeded(parseSegmentName(name, cluster.walSegmentSize)),
  );
  const advance = trackProgress(op, 'archive', files.length * cluster.walSegmentSize);
  await op.pool.map(files, op.signal, async (name) => {
    await store(name);
    advance(cluster.walSegmentSize);
  });
  return totals;
}
