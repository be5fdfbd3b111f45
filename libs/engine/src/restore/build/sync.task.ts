import { closeSync, openSync } from 'node:fs';

import { mapConcurrently } from '#common/concurrency';
import { syncDescriptor, withPath } from '#common/files';

import type { WorkerContext } from '../../pool/worker-context.js';

/** The file system merges the syncs that wait together. */
const PARALLEL_SYNCS = 16;
/** Each sync holds a file open, and all threads share the process's limit on those. */
const SYNCS_OF_ALL_THREADS = 128;

export async function syncPaths(
  { threads }: WorkerContext,
  paths: readonly string[],
): Promise<void> {
  const atOnce = Math.min(PARALLEL_SYNCS, Math.ceil(SYNCS_OF_ALL_THREADS / threads));
  await mapConcurrently(paths, atOnce, async (path) => {
    const fd = openSync(path, 'r');
    try {
      await syncDescriptor(fd);
    } catch (error) {
      throw withPath(error, path);
    } finally {
      closeSync(fd);
    }
  });
}
