import { HeapFile, type RowChange } from '#postgres/catalogs/heap-file';
import type { RecordBody } from '#postgres/wal/record-body';

/** The backup's pages of one file by their numbers, or only one of them. */
type StoredPages = (only?: number) => AsyncIterable<[number, Buffer]>;

/**
 * One file of a catalog, whose pages are read from the backup only when they are needed. WAL mostly
 * brings the pages that it changes, so following a huge pg_attribute costs little until it is searched.
 */
export class CatalogFile {
  /** The pages that `heap` has. Undefined once it has all. */
  private loaded: Set<number> | undefined = new Set();

  constructor(
    private readonly stored: StoredPages,
    private readonly heap = new HeapFile(),
  ) {}

  copy(): CatalogFile {
    const copy = new CatalogFile(this.stored, this.heap.copy());
    copy.loaded = this.loaded && new Set(this.loaded);
    return copy;
  }

  /** Gets the pages that a record changes and does not bring. It must come before `apply`. */
  async prepare({ blocks }: RecordBody): Promise<void> {
    const { loaded } = this;
    for (const { block, fork, image } of blocks) {
      if (!loaded || fork !== 0 || loaded.has(block)) continue;
      loaded.add(block);
      if (image) continue;
      for await (const [, page] of this.stored(block)) this.heap.setPage(block, page);
    }
  }

  apply(record: Buffer, body: RecordBody): RowChange[] {
    return this.heap.apply(record, body);
  }

  async whole(): Promise<HeapFile> {
    const { loaded } = this;
    if (!loaded) return this.heap;
    for await (const [block, page] of this.stored()) {
      if (!loaded.has(block)) this.heap.setPage(block, page);
    }
    this.loaded = undefined;
    return this.heap;
  }
}
