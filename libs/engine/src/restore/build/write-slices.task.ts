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
  using files = new SliceFiles(owner, delta ? worker.pageBuffer.bytes : undefined);
  await using reader = isSparse ? worker.repository.pages(chain) : worker.pages(chain);
  const written = new Map(slices.map((slice) => [slice, 0]));
  for await (const run of reader.runs(slices)) {
    const { file, present } = files.open(run.slice);
    if (isSparse) reader.reach = run.slice.length < SLICE_SIZE / 4 ? 'exact' : 'ahead';
    for (const part of delta ? differing(run, present) : [run]) {
      const bytes = await writeRun(reader, part, file);
      written.set(run.slice, written.get(run.slice)! + bytes);
    }
  }
  for (const slice of slices) files.finish(slice);
  return [...written.values()];
}

/** The files of a batch. Only one is open at a time, since all threads share the process's limit. */
class SliceFiles implements Disposable {
  private current: { slice: StoredSlice; file: BlockingFile } | undefined;
  /** For each slice that has been opened, the hashes of the pages that its file had. */
  private readonly hashes = new Map<StoredSlice, readonly bigint[]>();

  /** With `deltaBuffer` the files may exist, and their pages are read into it to be hashed. */
  constructor(
    private readonly owner: Owner | undefined,
    private readonly deltaBuffer: Buffer | undefined,
  ) {}

  open(slice: StoredSlice): { file: BlockingFile; present: readonly bigint[] } {
    if (this.current?.slice !== slice) {
      this[Symbol.dispose]();
      this.current = { slice, file: new BlockingFile(slice.target, FLAGS, 0o600) };
    }
    const { file } = this.current;
    return { file, present: this.hashes.get(slice) ?? this.begin(slice, file) };
  }

  /** Creates a file that has no pages, and makes one read-only that was so and is complete. */
  finish(slice: StoredSlice): void {
    if (!this.hashes.has(slice)) this.open(slice);
    if (slice.fileSize <= SLICE_SIZE && (slice.mode & 0o600) !== 0o600) {
      this.open(slice).file.setAccess(slice.mode, this.owner);
    }
  }

  [Symbol.dispose](): void {
    const file = this.current?.file;
    this.current = undefined;
    file?.[Symbol.dispose]();
  }

  private begin(slice: StoredSlice, file: BlockingFile): readonly bigint[] {
    const { owner, deltaBuffer } = this;
    if (slice.number === 0 && (owner || deltaBuffer || slice.mode !== 0o600)) {
      // This thread, and those that write its other slices, must be able to open it again.
      file.setAccess(slice.mode | 0o600, owner);
    }
    if (slice.number === 0 && deltaBuffer) file.cutTo(slice.fileSize);
    const hashes = deltaBuffer ? hashPages(file, slice, deltaBuffer) : [];
    this.hashes.set(slice, hashes);
    return hashes;
  }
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
