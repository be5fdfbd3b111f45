import type { DataBackup } from '#catalog/backup-record';
import { hasCommitted } from '#postgres/catalogs/commit-log';
import { HeapFile } from '#postgres/catalogs/heap-file';
import { parseRelationMap } from '#postgres/catalogs/system-rows';
import { PAGE_SIZE, databaseFileOf } from '#postgres/cluster/data-directory';
import type { BackupSource } from '#repository/backup-source';
import type { ChainImage } from '#repository/packs/chain-image';
import type { StoredFile } from '#repository/packs/manifest';
import { PageReader } from '#repository/packs/page-reader';

/** The system catalogs and the commit log as a backup has them, each read when first asked for. */
export class StoredCatalogs implements AsyncDisposable {
  private readonly reader: PageReader;
  private readonly byDatabase: Map<number | undefined, StoredFile[]>;
  private readonly heaps = new Map<string, HeapFile>();
  private readonly small = new Map<StoredFile, Buffer>();

  constructor(
    source: BackupSource,
    chain: readonly DataBackup[],
    private readonly image: ChainImage,
  ) {
    this.reader = source.pages(chain.map(({ id }) => id));
    this.byDatabase = Map.groupBy(
      image.files.values(),
      ({ path }) => databaseFileOf(path)?.database,
    );
  }

  /** Their OIDs, and 0 for what they share. */
  get databases(): number[] {
    return [...this.byDatabase.keys()].filter((database) => database !== undefined);
  }

  async relationMap(database: number): Promise<Map<number, number>> {
    const file = this.byDatabase
      .get(database)
      ?.find(({ path }) => path.endsWith('/pg_filenode.map'));
    return parseRelationMap(await this.read(file));
  }

  /** The caller may change it. */
  async heap(database: number, filenode: number): Promise<HeapFile> {
    const key = `${database}/${filenode}`;
    if (!this.heaps.has(key)) this.heaps.set(key, await this.readHeap(database, filenode));
    return this.heaps.get(key)!.copy();
  }

  hasCommitted(xid: number): Promise<boolean> {
    return hasCommitted((path) => this.read(this.image.files.get(path)), xid);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.reader[Symbol.asyncDispose]();
  }

  private async read(file: StoredFile | undefined): Promise<Buffer> {
    if (!file) return Buffer.alloc(0);
    if (!this.small.has(file)) {
      this.small.set(file, await this.reader.whole(file));
    }
    return this.small.get(file)!;
  }

  private async readHeap(database: number, filenode: number): Promise<HeapFile> {
    const heap = new HeapFile();
    const name = new RegExp(`/${filenode}(?:\\.(\\d+))?$`);
    for (const file of this.byDatabase.get(database) ?? []) {
      const match = name.exec(file.path);
      if (!match) continue;

      const start = Number(match[1] ?? 0) * 2 ** 30;
      for await (const { offset, bytes } of this.reader.range(file)) {
        for (let at = 0; at < bytes.length; at += PAGE_SIZE) {
          heap.setPage((start + offset + at) / PAGE_SIZE, bytes.subarray(at, at + PAGE_SIZE));
        }
      }
    }
    return heap;
  }
}
