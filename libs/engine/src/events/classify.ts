import type { EventKind } from '#catalog/event';
import { sum } from '#common/units';
import { formatTableName, type TableName } from '#postgres/catalogs/identifiers';
import { FIRST_USER_OID, isTable, type ClassRow } from '#postgres/catalogs/system-rows';

import type { CatalogChange, CatalogReplica } from './catalog-replica.js';
import { DatabaseTables, databaseName } from './names.js';
import type { Commit, RowCount } from './wal-follower.js';

/** What one transaction did to one table or database. */
export interface Finding {
  readonly kind: EventKind;
  readonly database: string;
  readonly table: string | null;
  readonly rows: number | null;
  /** The tables that it touches: the partitions, and the tables that they are a part of. */
  readonly concerns: readonly TableName[];
}

/** Says what a transaction did. `replica` has the catalogs as they were before it. */
export async function classify(
  replica: CatalogReplica,
  { counts, changes }: Commit,
  minRows: number,
): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const { database, before, after } of changes) {
    if (database !== 0 || !before || after) continue;
    const dropped = { database: databaseName(before), table: null, rows: null, concerns: [] };
    findings.push({ kind: 'drop-database', ...dropped });
  }

  // A transaction stays in one database.
  const oid = [...changes, ...counts].find(({ database }) => database !== 0)?.database;
  if (oid === undefined) return findings;
  const own = changes.filter(({ database }) => database === oid);
  const tables = new Classifier(replica, await DatabaseTables.of(replica, oid), own);

  findings.push(...(await tables.wholeTables()));
  for (const kind of ['delete', 'update'] as const) {
    const ofKind = counts.filter((count) => count.kind === kind && count.database === oid);
    if (sum(ofKind, ({ rows }) => rows) >= minRows) {
      findings.push(...(await tables.massChanges(kind, ofKind, minRows)));
    }
  }
  return findings;
}

type Fate = 'drop-table' | 'truncate' | 'rewrite';

class Classifier {
  private readonly changes: Array<{ before?: ClassRow; after?: ClassRow }>;

  constructor(
    private readonly replica: CatalogReplica,
    private readonly tables: DatabaseTables,
    private readonly rawChanges: readonly CatalogChange[],
  ) {
    this.changes = rawChanges.map(({ before, after }) => ({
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

  /** The rows of a partitioned table count together, under the lowest table that has them all. */
  async massChanges(
    kind: 'delete' | 'update',
    counts: readonly RowCount[],
    minRows: number,
  ): Promise<Finding[]> {
    const findings: Finding[] = [];
    const touched: Array<{ line: ClassRow[]; rows: number }> = [];
    const mapped = this.replica.mappedFilenodes(this.tables.oid);
    for (const { filenode, rows } of counts) {
      if (filenode < FIRST_USER_OID || mapped.includes(filenode)) continue;
      const table = await this.tables.ownerOf(filenode, this.rawChanges);
      if (table && isTable(table)) touched.push({ line: await this.tables.lineOf(table), rows });
      if (!table && rows >= minRows) {
        const unknown = { database: this.tables.name, table: String(filenode) };
        findings.push({ kind, ...unknown, rows, concerns: [{ name: unknown.table }] });
      }
    }

    for (const parts of Map.groupBy(touched, ({ line }) => line[0]!.oid).values()) {
      const rows = sum(parts, (part) => part.rows);
      if (rows < minRows) continue;
      const lines = parts.map(({ line }) => line);
      const common = lines[0]!.findLast(({ oid }, i) =>
        lines.every((line) => line[i]?.oid === oid),
      )!;
      findings.push(await this.finding(kind, common, lines, rows));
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
    return { kind, database: this.tables.name, table, rows, concerns };
  }
}
