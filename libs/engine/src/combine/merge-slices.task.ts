import { sum } from '#common/units';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import type { SliceSources } from '#repository/packs/chain-image';
import { CHUNK_SIZE } from '#repository/packs/chunk';
import { PackWriter } from '#repository/packs/pack-writer';
import { pagesIn, type GroupRef } from '#repository/packs/page-group';

import type { WorkerContext } from '../pool/worker-context.js';

interface MergeRequest {
  readonly backupId: string;
  readonly compress: boolean;
  /** Newest first. */
  readonly chain: readonly string[];
  /** None is empty. */
  readonly slices: readonly SliceSources[];
}

/** Stores every page of some slices, in their order, as one group of a new backup. */
export async function mergeSlices(worker: WorkerContext, request: MergeRequest): Promise<GroupRef> {
  const { backupId, compress, chain, slices } = request;
  const slots = sum(slices, ({ length }) => pagesIn(length));
  const pages = new Uint16Array(slots);
  const hashes = new BigUint64Array(slots);
  const buffer = worker.batchBuffer.subarray(0, slots * PAGE_SIZE);

  const firstSlots = new Map<SliceSources, number>();
  let slot = 0;
  for (const slice of slices) {
    firstSlots.set(slice, slot);
    for (let page = 0; page < pagesIn(slice.length); page++) pages[slot++] = page;
  }

  // The pages come backup by backup, so they are put in order in memory.
  await using reader = worker.pages(chain);
  for await (const run of reader.runs(slices)) {
    const first = firstSlots.get(run.slice)!;
    hashes.set(
      run.index.hashes.subarray(run.firstSlot, run.firstSlot + run.count),
      first + run.firstPage,
    );
    for await (const { page, bytes } of reader.read(run)) {
      buffer.set(bytes, (first + page) * PAGE_SIZE);
    }
  }

  const packs = (worker.packs ??= new PackWriter(worker.repository, backupId, compress));
  for (let at = 0; at < buffer.length; at += CHUNK_SIZE) {
    await packs.addPages(buffer.subarray(at, at + CHUNK_SIZE));
  }
  return await packs.endGroup(pages, hashes);
}
