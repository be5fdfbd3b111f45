import { PG_ATTRIBUTE, droppedColumn } from '#postgres/catalogs/column-rows';
import type { RowChange, Tuple } from '#postgres/catalogs/heap-file';
import {
  CLASS_ROW_SIZE,
  COLUMNS,
  PG_AUTHID,
  PG_CLASS,
  PG_DATABASE,
  PG_NAMESPACE,
  classRow,
  parseRelationMap,
  type ClassRow,
} from '#postgres/catalogs/system-rows';
import { readBody, relationOffset, type WalRecord } from '#postgres/wal/record-body';
import { KINDS, dropDatabaseKind, kindOf, xidOf } from '#postgres/wal/record-kinds';

import { CatalogFile } from './catalog-file.js';
import type { StoredCatalogs } from './stored-catalogs.js';

const SHARED: readonly number[] = [PG_AUTHID, PG_DATABASE];

/** A catalog has moved to a file whose changes were passed over. The replay must begin again with it. */
export class UnwatchedCatalog extends Error {
  constructor(readonly filenodes: readonly number[]) {
    super(`the catalog files ${filenodes.join(', ')} are not watched`);
  }
}

/** A change to a row of pg_class, or with `database` 0 of pg_database. */
export interface CatalogChange extends RowChange {
  readonly database: number;
  /** Its place in the WAL. */
  readonly order: number;
}

/** A column or a schema that a transaction drops. A column's name is in the database's encoding. */
export type CatalogDrop =
  | {
      readonly kind: 'column';
      readonly database: number;
      readonly table: number;
      readonly number: number;
      readonly name: Buffer;
    }
  | { readonly kind: 'schema'; readonly database: number; readonly schema: number };

/** What a record means to its transaction. */
export interface Applied {
  readonly changes?: readonly CatalogChange[];
  /** Columns are among them only if pg_attribute is kept up. */
  readonly drops?: readonly CatalogDrop[];
}

interface Database {
  /** The database in the backup that has the files which WAL has not touched. */
  readonly origin: number;
  map: Map<number, number>;
  readonly files: Map<number, CatalogFile>;
}

/** A few system catalogs of each database, from a backup on through the WAL that follows it. */
export class CatalogReplica {
  /** For each database whose files were copied without WAL, the database that they are from. */
  readonly templates = new Map<number, number>();

  private readonly databases = new Map<number, Database>();
  private readonly committed = new Set<number>();

  private constructor(
    private readonly stored: StoredCatalogs,
    private readonly watched: ReadonlySet<number>,
    private readonly majorVersion: number,
  ) {}

  static async begin(
    stored: StoredCatalogs,
    watched: ReadonlySet<number>,
    majorVersion: number,
  ): Promise<CatalogReplica> {
    const replica = new CatalogReplica(stored, watched, majorVersion);
    for (const oid of stored.databases) replica.database(oid).map = await stored.relationMap(oid);
    replica.assertWatched(stored.databases.flatMap((oid) => replica.followedIn(oid)));
    return replica;
  }

  /** Replays a record of a watched file, of a relation map or of a whole database. */
  async apply(record: Pick<WalRecord, 'lsn' | 'bytes'>): Promise<Applied> {
    const { bytes } = record;
    const relation = relationOffset(bytes, this.majorVersion);
    if (relation === 0) {
      this.applyToDatabase(record);
      return {};
    }

    const database = bytes.readUInt32LE(relation + 4);
    const filenode = bytes.readUInt32LE(relation + 8);
    if (!this.watched.has(filenode)) return {};
    const file = this.file(database, filenode);
    await readBody(record, this.majorVersion, (body) => file.prepare(body));
    const changes = readBody(record, this.majorVersion, (body) => file.apply(bytes, body));
    if (filenode !== this.ownCatalog(database)) {
      return { drops: await this.dropsIn(database, filenode, changes) };
    }
    return {
      changes: changes.map((change) => ({ ...change, database, order: Number(record.lsn) })),
    };
  }

  commit(xids: readonly number[]): void {
    for (const xid of xids) this.committed.add(xid);
  }

  /** The committed rows of a catalog, or those of them with a value at one of the `COLUMNS`. */
  async rows(database: number, catalog: number, where?: [number, number]): Promise<Buffer[]> {
    const owner = SHARED.includes(catalog) ? 0 : database;
    const filenode = await this.filenodeOf(owner, catalog);
    if (!filenode) return [];
    this.assertWatched([filenode]);

    const file = await this.file(owner, filenode).whole();
    const rows: Buffer[] = [];
    for (const tuple of where ? file.where(...where) : file.all()) {
      if (await this.isVisible(tuple)) rows.push(tuple.data);
    }
    return rows;
  }

  async relations(database: number, where?: [number, number]): Promise<ClassRow[]> {
    return (await this.rows(database, PG_CLASS, where)).flatMap((row) => this.classOf(row) ?? []);
  }

  async relation(database: number, oid: number): Promise<ClassRow | undefined> {
    return (await this.relations(database, [COLUMNS.oid, oid]))[0];
  }

  classOf(row: Buffer | undefined): ClassRow | undefined {
    return row && row.length >= CLASS_ROW_SIZE ? classRow(row, this.majorVersion) : undefined;
  }

  mappedFilenodes(database: number): number[] {
    return [...this.database(database).map.values()];
  }

  /** Makes sure that the changes to a catalog have been seen, wherever its file is now. */
  async assertFollows(database: number, catalog: number): Promise<void> {
    this.assertWatched([(await this.filenodeOf(database, catalog)) ?? []].flat());
  }

  /** As `StoredCatalogs.rowCount` has them. */
  rowsInBackup(database: number, filenode: number): Promise<number | undefined> {
    return this.stored.rowCount(this.database(database).origin, filenode);
  }

  private async dropsIn(
    database: number,
    filenode: number,
    [change]: readonly RowChange[],
  ): Promise<CatalogDrop[]> {
    const { before, after } = change ?? {};
    if (!before || database === 0) return [];
    if (filenode === this.database(database).map.get(PG_ATTRIBUTE)) {
      const column = after && droppedColumn(before, after);
      return column ? [{ kind: 'column', database, ...column }] : [];
    }
    const isSchema = !after && filenode === (await this.filenodeOf(database, PG_NAMESPACE));
    return isSchema ? [{ kind: 'schema', database, schema: before.readUInt32LE(COLUMNS.oid) }] : [];
  }

  /** The files of the mapped catalogs whose changes must be seen even if nobody asks for their rows. */
  private followedIn(database: number): number[] {
    const columns = this.watched.has(PG_ATTRIBUTE)
      ? this.database(database).map.get(PG_ATTRIBUTE)
      : undefined;
    return [this.ownCatalog(database), columns].filter((filenode) => filenode !== undefined);
  }

  private async filenodeOf(database: number, catalog: number): Promise<number | undefined> {
    const mapped = this.database(database).map.get(catalog);
    if (mapped || catalog === PG_CLASS || database === 0) return mapped;
    return (await this.relation(database, catalog))?.filenode;
  }

  /** The file of the catalog whose changes are events. */
  private ownCatalog(database: number): number | undefined {
    return this.database(database).map.get(database === 0 ? PG_DATABASE : PG_CLASS);
  }

  private async isVisible({ xmin, xmax }: Tuple): Promise<boolean> {
    const hasCommitted = async (xid: number): Promise<boolean> =>
      this.committed.has(xid) || this.stored.hasCommitted(xid);
    return (await hasCommitted(xmin)) && !(await hasCommitted(xmax));
  }

  private applyToDatabase(record: Pick<WalRecord, 'lsn' | 'bytes'>): void {
    const kind = kindOf(record.bytes);
    const { oid, data } = readBody(record, this.majorVersion, (body) => ({
      oid: body.data.readUInt32LE(0),
      data: body.data,
    }));

    if (kind === KINDS.relationMap) {
      this.database(oid).map = parseRelationMap(data.subarray(12));
      this.assertWatched(this.followedIn(oid));
    } else if (kind === KINDS.copyDatabase && data.readUInt32LE(8) !== oid) {
      const template = data.readUInt32LE(8);
      const { origin, map, files } = this.database(template);
      const copies = files.entries().map(([filenode, file]) => [filenode, file.copy()] as const);
      this.databases.set(oid, { origin, map, files: new Map(copies) });
      this.templates.set(oid, template);
    } else if (kind === dropDatabaseKind(this.majorVersion) && xidOf(record.bytes) !== 0) {
      // Without a transaction, it removes the old files of a database that has changed tablespaces.
      this.databases.delete(oid);
    }
  }

  private database(oid: number): Database {
    if (!this.databases.has(oid)) {
      this.databases.set(oid, { origin: oid, map: new Map(), files: new Map() });
    }
    return this.databases.get(oid)!;
  }

  private file(database: number, filenode: number): CatalogFile {
    const { origin, files } = this.database(database);
    if (!files.has(filenode)) {
      files.set(filenode, new CatalogFile((only) => this.stored.pages(origin, filenode, only)));
    }
    return files.get(filenode)!;
  }

  private assertWatched(filenodes: readonly number[]): void {
    const unwatched = filenodes.filter((filenode) => !this.watched.has(filenode));
    if (unwatched.length > 0) throw new UnwatchedCatalog(unwatched);
  }
}
