import { sum } from '#common/units';
import { PAGE_SIZE } from '#postgres/data-directory';
import { newestPages, readRun, type SliceSources } from '#repository/chain-image';
import { CHUNK_SIZE } from '#repository/chunk';
import { PackWriter } from '#repository/pack-writer';
import { pagesIn, type GroupRef } from '#repository/page-group';

import type { Workbench } from '../pool/workbench.js';

interface MergeRequest {
  readonly backupId: string;
  readonly compress: boolean;
  /** Newest first. */
  readonly chain: readonly string[];
  /** None is empty. */
  readonly slices: readonly SliceSources[];
}

/** Stores every page of some slices, in their order, as one group of a new backup. */
export async function mergeSlices(bench: Workbench, request: MergeRequest): Promise<GroupRef> {
  const { backupId, compress, chain, slices } = request;
  const slots = sum(slices, ({ length }) => pagesIn(length));
  const [pages, hashes] = [new Uint16Array(slots), new BigUint64Array(slots)];
  const buffer = bench.batchBuffer.subarray(0, slots * PAGE_SIZE);

  const firstSlots = new Map<SliceSources, number>();
  let slot = 0;
  for (const slice of slices) {
    firstSlots.set(slice, slot);
    for (let page = 0; page < pagesIn(slice.length); page++) pages[slot++] = page;
  }

  // The pages come backup by backup, so they are put in order in memory.
  await using reader = bench.packReader;
  for await (const run of newestPages(reader, chain, slices)) {
    const first = firstSlots.get(run.slice)!;
    hashes.set(
      run.index.hashes.subarray(run.firstSlot, run.firstSlot + run.count),
      first + run.firstPage,
    );
    for await (const { page, bytes } of readRun(reader, run)) {
      buffer.set(bytes, (first + page) * PAGE_SIZE);
    }
  }

  const packs = (bench.packs ??= new PackWriter(bench.repository, backupId, compress));
  for (let at = 0; at < buffer.length; at += CHUNK_SIZE) {
    await packs.addPages(buffer.subarray(at, at + CHUNK_SIZE));
  }
  return await packs.endGroup(pages, hashes);
}
