import type { DataBackup } from '#catalog/backup-record';
import { hasCode } from '#common/errors';
import { GIB, MIB } from '#common/units';
import { hasCommitted } from '#postgres/catalogs/commit-log';
import { HeapFile } from '#postgres/catalogs/heap-file';
import { parseRelationMap } from '#postgres/catalogs/system-rows';
import { PAGE_SIZE, databaseFileOf } from '#postgres/cluster/data-directory';
import type { BackupSource } from '#repository/backup-source';
import type { ChainImage } from '#repository/packs/chain-image';
import type { StoredFile } from '#repository/packs/manifest';
import { PageReader } from '#repository/packs/page-reader';

const PAGES_PER_FILE = GIB / PAGE_SIZE;

/** The rows of a larger file are not counted. */
const MAX_COUNTED = 2 * MIB;

/** The system catalogs and the commit log as a backup has them, each read when first asked for. */
export class StoredCatalogs implements AsyncDisposable {
  private readonly reader: PageReader;
  private readonly byDatabase: Map<number | undefined, StoredFile[]>;
  private readonly segments = new Map<string, Array<[StoredFile, number]>>();
  private readonly rowCounts = new Map<string, number | undefined>();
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

  /** A relation's pages by their numbers, or only one of them. Each is valid until the next. */
  async *pages(
    database: number,
    filenode: number,
    only?: number,
  ): AsyncGenerator<[number, Buffer]> {
    for (const [file, start] of this.segmentsOf(database, filenode)) {
      const [from, to] = only === undefined ? [0, Infinity] : [only - start, only - start + 1];
      if (from < 0) continue;
      for await (const { offset, bytes } of this.reader.range(file, from, to)) {
        for (let at = 0; at < bytes.length; at += PAGE_SIZE) {
          yield [start + (offset + at) / PAGE_SIZE, bytes.subarray(at, at + PAGE_SIZE)];
        }
      }
    }
  }

  /** The rows of a small table. It is Infinity for a large or damaged one, and undefined for a file that is not there. */
  async rowCount(database: number, filenode: number): Promise<number | undefined> {
    const key = `${database}/${filenode}`;
    if (!this.rowCounts.has(key)) {
      const rows = await this.countRows(database, filenode).catch((error: unknown) => {
        if (!hasCode(error, 'CORRUPT_DATA') && !(error instanceof RangeError)) throw error;
        return Infinity;
      });
      this.rowCounts.set(key, rows);
    }
    return this.rowCounts.get(key);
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

  /** The files of a relation's rows, each with the number of its first page. */
  private segmentsOf(database: number, filenode: number): Array<[StoredFile, number]> {
    const name = new RegExp(`/${filenode}(?:\\.(\\d+))?$`);
    const key = `${database}/${filenode}`;
    if (!this.segments.has(key)) {
      const found = (this.byDatabase.get(database) ?? []).flatMap((file) => {
        const match = name.exec(file.path);
        return match
          ? [[file, Number(match[1] ?? 0) * PAGES_PER_FILE] as [StoredFile, number]]
          : [];
      });
      this.segments.set(key, found);
    }
    return this.segments.get(key)!;
  }

  private async countRows(database: number, filenode: number): Promise<number | undefined> {
    const [[file] = []] = this.segmentsOf(database, filenode);
    if (!file) return undefined;
    if (this.segmentsOf(database, filenode).length > 1 || file.size > MAX_COUNTED) return Infinity;

    const heap = new HeapFile();
    for await (const [block, page] of this.pages(database, filenode)) heap.setPage(block, page);
    let rows = 0;
    for (const { xmin, xmax } of heap.all()) {
      if ((await this.hasCommitted(xmin)) && !(await this.hasCommitted(xmax))) rows++;
    }
    return rows;
  }
}
