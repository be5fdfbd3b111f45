import { constants } from 'node:fs';

import { corruptData } from '#common/errors';
import { BlockingFile, type Owner } from '#common/files';
import { PAGE_SIZE } from '#postgres/data-directory';
import { newestPages, type PageRun } from '#repository/chain-image';
import { checksum } from '#repository/checksum';
import type { PackReader } from '#repository/pack-reader';
import { SLICE_SIZE } from '#repository/page-group';

import type { StoredSlice } from '../pool/batches.js';
import type { Workbench } from '../pool/workbench.js';

interface WriteRequest {
  /** Newest first. */
  readonly chain: readonly string[];
  readonly owner: Owner | undefined;
  readonly slices: readonly StoredSlice[];
}

/** Other threads write other slices of the same file, so it is neither truncated nor exclusive. */
const FLAGS = constants.O_WRONLY | constants.O_CREAT | constants.O_NOFOLLOW;

/** Writes each page of some slices once, from the newest backup that has it. Does not sync. */
export async function writeSlices(
  bench: Workbench,
  { chain, owner, slices }: WriteRequest,
): Promise<void> {
  using opened = new DisposableStack();
  const files = new Map<StoredSlice, BlockingFile>();

  for (const slice of slices) {
    const file = opened.use(new BlockingFile(slice.target, FLAGS, 0o600));
    if (slice.number === 0 && (owner || slice.mode !== 0o600)) file.setAccess(slice.mode, owner);
    files.set(slice, file);
  }

  await using reader = bench.packReader;
  for await (const run of newestPages(reader, chain, slices)) {
    await writeRun(reader, run, files.get(run.slice)!);
  }
}

async function writeRun(
  reader: PackReader,
  run: PageRun<StoredSlice>,
  file: BlockingFile,
): Promise<void> {
  const { slice, index, piece } = run;

  for (let done = 0; done < run.count;) {
    const slot = run.firstSlot + done;
    const pages = await reader.pagesFrom(piece.group, slot);
    const count = Math.max(1, Math.min(run.count - done, Math.floor(pages.length / PAGE_SIZE)));

    // The chunk's checksum covers storage. This covers all else since the page was first read.
    for (let i = 0; i < count; i++) {
      if (checksum(pages.subarray(i * PAGE_SIZE, (i + 1) * PAGE_SIZE)) !== index.hashes[slot + i]) {
        throw corruptData(`a page of "${slice.path}" fails its hash`, {
          backup: piece.group.backupId,
        });
      }
    }

    const offset = (run.firstPage + done) * PAGE_SIZE;
    const length = Math.min(count * PAGE_SIZE, slice.length - offset);
    file.write(pages.subarray(0, length), slice.number * SLICE_SIZE + offset);
    done += count;
  }
}
