import { PAGE_SIZE } from '#postgres/cluster/data-directory';

import { newestPages, readRun, type PageRun, type SliceSources } from './chain-image.js';
import type { StoredFile } from './manifest.js';
import { PackReader } from './pack-reader.js';
import { SLICE_SIZE, pagesIn } from './page-group.js';

/** Reads the pages of one chain, each from the newest backup that has it and checked against its hash. */
export class PageReader implements AsyncDisposable {
  constructor(
    private readonly packs: PackReader,
    /** The ids of the chain's backups, newest first. */
    private readonly chain: readonly string[],
  ) {}

  /** Whether a bucket is asked for just the chunk that is needed, or for those after it too. */
  set reach(reach: PackReader['reach']) {
    this.packs.reach = reach;
  }

  /** Where each page of some slices is stored, in the order that reads each chunk once. */
  runs<S extends SliceSources>(slices: readonly S[]): AsyncGenerator<PageRun<S>> {
    return newestPages(this.packs, this.chain, slices);
  }

  /** The pages of a run. Each part is valid until the next. */
  read(run: PageRun<SliceSources>): AsyncGenerator<{ page: number; bytes: Buffer }> {
    return readRun(this.packs, run);
  }

  /** A file's pages from `first` up to `end`, in no order. Each part is valid until the next. */
  async *range(
    { path, size, pieces }: StoredFile,
    first = 0,
    end = Infinity,
  ): AsyncGenerator<{ offset: number; bytes: Buffer }> {
    const last = Math.min(end, pagesIn(size));
    for (let base = first - (first % SLICE_PAGES); base < last; base += SLICE_PAGES) {
      const slice = {
        path,
        length: Math.min(SLICE_SIZE, size - base * PAGE_SIZE),
        pieces: pieces.filter((piece) => piece.slice * SLICE_PAGES === base),
      };
      for await (const run of this.runs([slice])) {
        const from = Math.max(0, first - base - run.firstPage);
        const to = Math.min(run.count, last - base - run.firstPage);
        for await (const { page, bytes } of this.read(partOfRun(run, from, to))) {
          yield { offset: (base + page) * PAGE_SIZE, bytes };
        }
      }
    }
  }

  /** A file that is small enough to hold in memory. */
  async whole(file: StoredFile): Promise<Buffer> {
    const content = Buffer.alloc(file.size);
    for await (const { offset, bytes } of this.range(file)) bytes.copy(content, offset);
    return content;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.packs[Symbol.asyncDispose]();
  }
}

const SLICE_PAGES = SLICE_SIZE / PAGE_SIZE;

/** The pages of a run from its `from`th up to its `to`th. */
export function partOfRun<S>(run: PageRun<S>, from: number, to: number): PageRun<S> {
  return {
    ...run,
    firstPage: run.firstPage + from,
    firstSlot: run.firstSlot + from,
    count: to - from,
  };
}
