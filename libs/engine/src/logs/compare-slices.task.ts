import { BlockingFile } from '#common/files';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import { newestPages } from '#repository/packs/chain-image';
import { SLICE_SIZE } from '#repository/packs/page-group';

import type { StoredSlice } from '../pool/batches.js';
import type { WorkerContext } from '../pool/worker-context.js';

/** Reads stored slices back, and says whether their target files hold the same bytes. */
export async function compareSlices(
  worker: WorkerContext,
  request: { chain: readonly string[]; slices: readonly StoredSlice[] },
): Promise<boolean> {
  await using reader = worker.packReader;
  const onDisk = worker.pageBuffer.bytes;

  for await (const { slice, piece, firstSlot, firstPage, count } of newestPages(
    reader,
    request.chain,
    request.slices,
  )) {
    using file = new BlockingFile(slice.target, 'r');
    for (let i = 0; i < count; i++) {
      const offset = (firstPage + i) * PAGE_SIZE;
      const stored = (await reader.pagesFrom(piece.group, firstSlot + i)).subarray(
        0,
        Math.min(PAGE_SIZE, slice.length - offset),
      );
      const length = file.read(
        onDisk.subarray(0, stored.length),
        slice.number * SLICE_SIZE + offset,
      );
      if (!stored.equals(onDisk.subarray(0, length))) return false;
    }
  }
  return true;
}
