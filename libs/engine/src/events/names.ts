import { didYouMean } from '#common/nearest';
import { PG_DESCRIPTION, commentBegins } from '#postgres/catalogs/column-rows';
import type { TableName } from '#postgres/catalogs/identifiers';
import {
  COLUMNS,
  FIRST_USER_OID,
  PG_DATABASE,
  PG_INHERITS,
  PG_NAMESPACE,
  encodingOf,
  nameOf,
  type ClassRow,
} from '#postgres/catalogs/system-rows';
import { decodeText } from '#postgres/wal/encodings';

import type { CatalogChange, CatalogReplica } from './catalog-replica.js';

/** How the comment begins that a rescue gives its schema. */
const RESCUED = 'Rescued by pgmuster';

/** A database is named in the encoding of the one from which it was made, which is mostly UTF-8. */
export function databaseName(row: Buffer): string {
  return decodeText(nameOf(row)) ?? String(row.readUInt32LE(COLUMNS.oid));
}

export async function databaseNames(replica: CatalogReplica): Promise<string[]> {
  return (await replica.rows(0, PG_DATABASE)).map(databaseName);
}

/** A warning, if the database that was asked for is in none of the places that were searched. */
export function unknownDatabase(
  database: string | undefined,
  searched: ReadonlyArray<{ readonly databases: readonly string[] }>,
): string[] {
  const databases = searched.flatMap((one) => one.databases);
  if (database === undefined || databases.includes(database)) return [];
  return [`there is no database "${database}". ${didYouMean(database, databases)}`.trim()];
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
    const schema = await this.schemaName(table.namespace);
    const name = this.decode(table.name);
    return schema === undefined || name === undefined ? undefined : { schema, name };
  }

  async schemaName(schema: number): Promise<string | undefined> {
    const [row] = await this.replica.rows(this.oid, PG_NAMESPACE, [COLUMNS.oid, schema]);
    return row && this.decode(nameOf(row));
  }

  decode(name: Buffer): string | undefined {
    return decodeText(name, this.row && encodingOf(this.row));
  }

  /** Whether a rescue has made the schema. The replica must keep pg_description up. */
  async isRescued(schema: number): Promise<boolean> {
    const comments = await this.replica.rows(this.oid, PG_DESCRIPTION, [COLUMNS.oid, schema]);
    return comments.some((row) => commentBegins(row, PG_NAMESPACE, RESCUED));
  }

  /** A catalog that has been rewritten has a high filenode too, and `ownerOf` finds it unless it is mapped. */
  isUsersFile(filenode: number): boolean {
    return filenode >= FIRST_USER_OID && !this.replica.mappedFilenodes(this.oid).includes(filenode);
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
