import type { EventKind } from '#catalog/event';
import { sum } from '#common/units';
import { PG_ATTRIBUTE, PG_DESCRIPTION } from '#postgres/catalogs/column-rows';
import { formatTableName, quoteName, type TableName } from '#postgres/catalogs/identifiers';
import { COLUMNS, PG_NAMESPACE, isTable, type ClassRow } from '#postgres/catalogs/system-rows';

import type { CatalogReplica } from './catalog-replica.js';
import { DatabaseTables, databaseName } from './names.js';
import { hitsNearlyAll } from './table-sizes.js';
import type { Commit, RowCount } from './wal-follower.js';

/** What one transaction did to one table, schema or database. */
export interface Finding {
  readonly kind: EventKind;
  readonly database: string;
  readonly table: string | null;
  readonly rows: number | null;
  readonly tableRows?: number;
  /** Of a dropped column or schema. */
  readonly name?: string;
  /** The tables that it touches: the partitions, and the tables that they are a part of. */
  readonly concerns: readonly TableName[];
  /** It is in a rescue's schema, or in a table that the same transaction made. */
  readonly isScratch?: boolean;
}

/** The catalogs that `classify` needs besides those that name tables. */
export const EVENT_CATALOGS = [PG_ATTRIBUTE, PG_DESCRIPTION];

/** Says all that a transaction did, however little. `replica` has the catalogs as they were before it. */
export async function classify(replica: CatalogReplica, commit: Commit): Promise<Finding[]> {
  const { counts, changes } = commit;
  const findings: Finding[] = [];
  for (const { database, before, after } of changes) {
    if (database !== 0 || !before || after) continue;
    const dropped = { database: databaseName(before), table: null, rows: null, concerns: [] };
    findings.push({ kind: 'drop-database', ...dropped });
  }

  // A transaction stays in one database.
  const oid = [...changes, ...counts].find(({ database }) => database !== 0)?.database;
  if (oid === undefined) return findings;
  const tables = new Classifier(replica, await DatabaseTables.of(replica, oid), commit);
  return [
    ...findings,
    ...(await tables.wholeTables()),
    ...(await tables.columns()),
    ...(await tables.rowChanges('delete')),
    ...(await tables.rowChanges('update')),
    ...(await tables.rowChanges('insert')),
    ...(await tables.schemas()),
  ];
}

type Fate = 'drop-table' | 'truncate' | 'rewrite';

class Classifier {
  private readonly changes: Array<{ before?: ClassRow; after?: ClassRow }>;

  constructor(
    private readonly replica: CatalogReplica,
    private readonly tables: DatabaseTables,
    private readonly commit: Commit,
  ) {
    this.changes = commit.changes
      .filter(({ database }) => database === tables.oid)
      .map(({ before, after }) => ({
        before: replica.classOf(before),
        after: replica.classOf(after),
      }));
  }

  /** Drops, truncations and rewrites. What befalls all parts of a partitioned table is one event. */
  async wholeTables(): Promise<Finding[]> {
    const findings: Finding[] = [];
    for (const [kind, oids] of this.fates()) {
      const covered = new Map<number, boolean>();
      const isCovered = async (table: ClassRow): Promise<boolean> => {
        if (kind === 'drop-table' || table.kind !== 'p') return oids.has(table.oid);
        if (!covered.has(table.oid)) {
          const family = await this.tables.familyOf(table);
          covered.set(
            table.oid,
            family.every((part) => part.kind !== 'r' || oids.has(part.oid)),
          );
        }
        return covered.get(table.oid)!;
      };

      const groups = new Map<number, { named: ClassRow; lines: ClassRow[][] }>();
      for (const oid of oids) {
        // A table that this transaction made was never there for anyone else.
        const table = await this.replica.relation(this.tables.oid, oid);
        if (!table) continue;
        const line = await this.tables.lineOf(table);
        let named = table;
        for (const above of line.toReversed().slice(1)) if (await isCovered(above)) named = above;

        const group = groups.get(named.oid) ?? { named, lines: [] };
        groups.set(named.oid, group);
        group.lines.push(line);
      }
      for (const { named, lines } of groups.values()) {
        findings.push(await this.finding(kind, named, lines, null));
      }
    }
    return findings;
  }

  /** A partitioned table loses a column in all its parts, which is one event. */
  async columns(): Promise<Finding[]> {
    const dropped: Array<{ line: ClassRow[]; name: string }> = [];
    for (const drop of this.commit.drops) {
      if (drop.kind !== 'column') continue;
      const table = await this.replica.relation(this.tables.oid, drop.table);
      if (!table || !isTable(table)) continue;
      const name = this.tables.decode(drop.name) ?? drop.name.toString();
      dropped.push({ line: await this.tables.lineOf(table), name: quoteName(name) });
    }

    const findings: Finding[] = [];
    for (const parts of Map.groupBy(
      dropped,
      ({ line, name }) => `${line[0]!.oid} ${name}`,
    ).values()) {
      const { line, name } = parts[0]!;
      const lines = parts.map((part) => part.line);
      findings.push({ ...(await this.finding('drop-column', line[0]!, lines, null)), name });
    }
    return findings;
  }

  async schemas(): Promise<Finding[]> {
    const { oid, name: database } = this.tables;
    await this.replica.assertFollows(oid, PG_NAMESPACE);
    const findings: Finding[] = [];
    for (const drop of this.commit.drops) {
      if (drop.kind !== 'schema') continue;
      // One that this transaction made has no row. Only PostgreSQL's own begin with pg_.
      const rows = await this.replica.rows(oid, PG_NAMESPACE, [COLUMNS.oid, drop.schema]);
      const name = (await this.tables.schemaName(drop.schema)) ?? String(drop.schema);
      if (rows.length === 0 || name.startsWith('pg_')) continue;
      const isScratch = await this.tables.isRescued(drop.schema);
      const nothing = { table: null, rows: null, concerns: [] };
      findings.push({
        kind: 'drop-schema',
        database,
        ...nothing,
        name: quoteName(name),
        isScratch,
      });
    }
    return findings;
  }

  /** The rows of a partitioned table count together, under the lowest table that has them all. */
  async rowChanges(kind: RowCount['kind']): Promise<Finding[]> {
    const { counts, changes, nearlyAll } = this.commit;
    const findings: Finding[] = [];
    const touched: Array<{ line: ClassRow[]; rows: number; tableRows?: number }> = [];
    for (const { filenode, rows, ...count } of counts) {
      const isOfUser = count.database === this.tables.oid && this.tables.isUsersFile(filenode);
      if (count.kind !== kind || !isOfUser || rows === 0) continue;
      const table = await this.tables.ownerOf(filenode, changes);
      if (!table) {
        const unknown = { database: this.tables.name, table: String(filenode) };
        findings.push({ kind, ...unknown, rows, concerns: [{ name: unknown.table }] });
      } else if (isTable(table)) {
        const size = nearlyAll.get(filenode) ?? Infinity;
        const tableRows = kind !== 'insert' && hitsNearlyAll(rows, size) ? size : undefined;
        touched.push({ line: await this.tables.lineOf(table), rows, tableRows });
      }
    }

    for (const parts of Map.groupBy(touched, ({ line }) => line[0]!.oid).values()) {
      const lines = parts.map(({ line }) => line);
      const common = lines[0]!.findLast(({ oid }, i) =>
        lines.every((line) => line[i]?.oid === oid),
      )!;
      const rows = sum(parts, (part) => part.rows);
      const isNearlyAll = parts.every(({ tableRows }) => tableRows !== undefined);
      const tableRows = isNearlyAll ? sum(parts, (part) => part.tableRows!) : undefined;
      findings.push({ ...(await this.finding(kind, common, lines, rows)), tableRows });
    }
    return findings;
  }

  /**
   * TRUNCATE gives a table a new file. So does a rewrite, but it fills that file as another table's
   * first; and SET TABLESPACE, which says where the file has gone.
   */
  private fates(): Map<Fate, Set<number>> {
    const fates = new Map<Fate, Set<number>>();
    const firstOwners = new Map<number, number>();
    for (const { before, after } of this.changes) {
      if (after && !before) firstOwners.set(after.filenode, after.oid);
      if (!before || !isTable(before) || before.filenode === after?.filenode) continue;

      const isRefilled =
        after && (firstOwners.has(after.filenode) || after.tablespace !== before.tablespace);
      const fate = !after ? 'drop-table' : isRefilled ? 'rewrite' : 'truncate';
      fates.set(fate, (fates.get(fate) ?? new Set<number>()).add(before.oid));
    }
    return fates;
  }

  private async finding(
    kind: EventKind,
    named: ClassRow,
    lines: readonly ClassRow[][],
    rows: number | null,
  ): Promise<Finding> {
    const number = String(named.filenode || named.oid);
    const concerns: TableName[] = [];
    for (const table of new Map(lines.flat().map((one) => [one.oid, one])).values()) {
      concerns.push((await this.tables.nameOf(table)) ?? { name: number });
    }
    const name = await this.tables.nameOf(named);
    const table = name ? formatTableName(name) : number;
    const isNew = !(await this.replica.relation(this.tables.oid, named.oid));
    const isScratch = isNew || (await this.tables.isRescued(named.namespace));
    return { kind, database: this.tables.name, table, rows, concerns, isScratch };
  }
}
