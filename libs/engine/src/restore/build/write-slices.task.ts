import { constants } from 'node:fs';

import { BlockingFile, type Owner } from '#common/files';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import { checksum } from '#repository/checksum';
import type { PageRun } from '#repository/packs/chain-image';
import { SLICE_SIZE, pagesIn } from '#repository/packs/page-group';
import { PageReader, partOfRun } from '#repository/packs/page-reader';

import type { StoredSlice } from '../../pool/batches.js';
import type { WorkerContext } from '../../pool/worker-context.js';

interface WriteRequest {
  /** Newest first. */
  readonly chain: readonly string[];
  readonly owner: Owner | undefined;
  readonly slices: readonly StoredSlice[];
  /** The files may exist, and only their pages with another hash are written. */
  readonly delta?: boolean;
  /** Most files of the backup are left out, so a small one's neighbours are not worth fetching. */
  readonly isSparse?: boolean;
}

/** Other threads write other slices of the same file, so it is neither truncated nor exclusive. */
const FLAGS = constants.O_RDWR | constants.O_CREAT | constants.O_NOFOLLOW;

/**
 * Writes each page of some slices once, from the newest backup that has it, and returns how many
 * bytes that was for each. Does not sync.
 */
export async function writeSlices(
  worker: WorkerContext,
  { chain, owner, slices, delta, isSparse }: WriteRequest,
): Promise<number[]> {
  using opened = new DisposableStack();
  const targets = new Map<StoredSlice, { file: BlockingFile; present: readonly bigint[] }>();

  for (const slice of slices) {
    const file = opened.use(new BlockingFile(slice.target, FLAGS, 0o600));
    if (slice.number === 0 && (owner || delta || slice.mode !== 0o600)) {
      // The threads that write its other slices must still be able to open it.
      file.setAccess(slice.fileSize > SLICE_SIZE ? slice.mode | 0o600 : slice.mode, owner);
    }
    if (slice.number === 0 && delta) file.cutTo(slice.fileSize);
    targets.set(slice, {
      file,
      present: delta ? hashPages(file, slice, worker.pageBuffer.bytes) : [],
    });
  }

  await using reader = isSparse ? worker.repository.pages(chain) : worker.pages(chain);
  const written = new Map(slices.map((slice) => [slice, 0]));
  for await (const run of reader.runs(slices)) {
    const { file, present } = targets.get(run.slice)!;
    if (isSparse) reader.reach = run.slice.length < SLICE_SIZE / 4 ? 'exact' : 'ahead';
    for (const part of delta ? differing(run, present) : [run]) {
      const bytes = await writeRun(reader, part, file);
      written.set(run.slice, written.get(run.slice)! + bytes);
    }
  }
  return [...written.values()];
}

/** The hashes of the pages that the file has, as far as it has them whole. */
function hashPages(file: BlockingFile, slice: StoredSlice, buffer: Buffer): bigint[] {
  const hashes: bigint[] = [];
  for (let done = 0; done < slice.length; done += buffer.length) {
    const wanted = Math.min(buffer.length, slice.length - done);
    const got = file.read(buffer.subarray(0, wanted), slice.number * SLICE_SIZE + done);
    const pages = got === wanted ? pagesIn(got) : Math.floor(got / PAGE_SIZE);

    buffer.fill(0, got, pagesIn(got) * PAGE_SIZE);
    for (let page = 0; page < pages; page++) {
      hashes.push(checksum(buffer.subarray(page * PAGE_SIZE, (page + 1) * PAGE_SIZE)));
    }
    if (got < wanted) break;
  }
  return hashes;
}

/** The stretches of a run that the file does not have yet. */
function* differing(
  run: PageRun<StoredSlice>,
  present: readonly bigint[],
): Generator<PageRun<StoredSlice>> {
  const differs = (i: number): boolean =>
    present[run.firstPage + i] !== run.index.hashes[run.firstSlot + i];

  for (let start = 0; start < run.count; start++) {
    let end = start;
    while (end < run.count && differs(end)) end++;
    if (end > start) yield partOfRun(run, start, end);
    start = end;
  }
}

async function writeRun(
  reader: PageReader,
  run: PageRun<StoredSlice>,
  file: BlockingFile,
): Promise<number> {
  const { slice } = run;
  let written = 0;

  for await (const { page, bytes } of reader.read(run)) {
    const data = bytes.subarray(0, slice.length - page * PAGE_SIZE);
    file.write(data, slice.number * SLICE_SIZE + page * PAGE_SIZE);
    written += data.length;
  }
  return written;
}
