import { closeSync, openSync } from 'node:fs';

import { mapConcurrently } from '#common/concurrency';
import { syncDescriptor, withPath } from '#common/files';

import type { WorkerContext } from '../../pool/worker-context.js';

/** The file system merges the syncs that wait together. */
const PARALLEL_SYNCS = 16;

export async function syncPaths(_: WorkerContext, paths: readonly string[]): Promise<void> {
  await mapConcurrently(paths, PARALLEL_SYNCS, async (path) => {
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
