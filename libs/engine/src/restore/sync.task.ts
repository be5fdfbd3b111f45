import { closeSync, fsync, openSync } from 'node:fs';
import { promisify } from 'node:util';

import { mapConcurrently } from '#common/concurrency';
import { withPath } from '#common/files';

import type { Workbench } from '../pool/workbench.js';

/** The file system merges the syncs that wait together. */
const PARALLEL_SYNCS = 16;

const sync = promisify(fsync);

export async function syncPaths(_: Workbench, paths: readonly string[]): Promise<void> {
  await mapConcurrently(paths, PARALLEL_SYNCS, async (path) => {
    const fd = openSync(path, 'r');
    try {
      await sync(fd);
    } catch (error) {
      throw withPath(error, path);
    } finally {
      closeSync(fd);
    }
  });
}
