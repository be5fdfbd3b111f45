import type { TableName } from '#postgres/catalogs/identifiers';
import {
  COLUMNS,
  PG_DATABASE,
  PG_INHERITS,
  PG_NAMESPACE,
  encodingOf,
  nameOf,
  type ClassRow,
} from '#postgres/catalogs/system-rows';
import { decodeText } from '#postgres/wal/encodings';

import type { CatalogChange, CatalogReplica } from './catalog-replica.js';

/** A database is named in the encoding of the one from which it was made, which is mostly UTF-8. */
export function databaseName(row: Buffer): string {
  return decodeText(nameOf(row)) ?? String(row.readUInt32LE(COLUMNS.oid));
}

/** One database's tables, by what is committed in a replica. */
export class DatabaseTables {
  private constructor(
    private readonly replica: CatalogReplica,
    readonly oid: number,
    private readonly row: Buffer | undefined,
  ) {}

  static async of(replica: CatalogReplica, oid: number): Promise<DatabaseTables> {
    const [row] = await replica.rows(0, PG_DATABASE, [COLUMNS.oid, oid]);
    return new DatabaseTables(replica, oid, row);
  }

  get name(): string {
    return this.row ? databaseName(this.row) : String(this.oid);
  }

  /** Undefined when it cannot be found, or is in an encoding that cannot be read. */
  async nameOf(table: ClassRow): Promise<Required<TableName> | undefined> {
    const [row] = await this.replica.rows(this.oid, PG_NAMESPACE, [COLUMNS.oid, table.namespace]);
    const encoding = this.row && encodingOf(this.row);
    const schema = row && decodeText(nameOf(row), encoding);
    const name = decodeText(table.name, encoding);
    return schema === undefined || name === undefined ? undefined : { schema, name };
  }

  /** The relation that has a file, or that one of a transaction's `changes` gives it to. */
  async ownerOf(
    filenode: number,
    changes: readonly CatalogChange[],
  ): Promise<ClassRow | undefined> {
    const { replica, oid } = this;
    const [committed] = await replica.relations(oid, [COLUMNS.filenode, filenode]);
    if (committed) return committed;
    const made = changes
      .map(({ database, after }) => (database === oid ? replica.classOf(after) : undefined))
      .findLast((after) => after?.filenode === filenode);
    return made && ((await replica.relation(oid, made.oid)) ?? made);
  }

  /** The table, and the partitioned tables that it is a part of, from the top down. */
  async lineOf(table: ClassRow): Promise<ClassRow[]> {
    const line = [table];
    while (line[0]!.isPartition) {
      const [link] = await this.replica.rows(this.oid, PG_INHERITS, [COLUMNS.child, line[0]!.oid]);
      const parent =
        link && (await this.replica.relation(this.oid, link.readUInt32LE(COLUMNS.parent)));
      if (!parent || line.some(({ oid }) => oid === parent.oid)) break;
      line.unshift(parent);
    }
    return line;
  }

  /** The table with its partitions and the tables that inherit from it, at any depth. */
  async familyOf(table: ClassRow): Promise<ClassRow[]> {
    const family = new Map([[table.oid, table]]);
    for (const oid of family.keys()) {
      for (const link of await this.replica.rows(this.oid, PG_INHERITS, [COLUMNS.parent, oid])) {
        const child = await this.replica.relation(this.oid, link.readUInt32LE(COLUMNS.child));
        if (child) family.set(child.oid, child);
      }
    }
    return [...family.values()];
  }
}
