import { COLUMNS, FIRST_USER_OID, PG_CLASS } from '#postgres/catalogs/system-rows';

import type { CatalogReplica } from './catalog-replica.js';
import type { Growth } from './digest.js';
import type { Tally } from './row-counts.js';

/** Ordinary work changes every row of a table that has fewer, such as a table with one counter. */
export const SMALLEST_TABLE = 5;

/** The offset of reltuples, the planner's estimate, in a row of pg_class. */
const ESTIMATE = 100;

/** Far more changes than rows are a loop over a few of them, since a statement changes a row once. */
export function hitsNearlyAll(rows: number, tableRows: number): boolean {
  return rows >= SMALLEST_TABLE && rows >= 0.9 * tableRows && rows <= 2 * tableRows;
}

/** Adds up the rows that files gain and lose. */
export class GrowthSum {
  private readonly databases = new Map<number, Map<number, Growth>>();

  add(database: number, filenode: number, rows: number): void {
    let files = this.databases.get(database);
    if (!files) this.databases.set(database, (files = new Map<number, Growth>()));
    const growth = files.get(filenode);
    if (growth) growth.rows += rows;
    else files.set(filenode, { database, filenode, rows });
  }

  addCommit(tallies: readonly Tally[]): void {
    for (const { kind, database, filenode, rows } of tallies) {
      if (kind !== 'update') this.add(database, filenode, kind === 'insert' ? rows : -rows);
    }
  }

  of(database: number, filenode: number): number {
    return this.databases.get(database)?.get(filenode)?.rows ?? 0;
  }

  /** Returns the sums, and begins anew. */
  take(): Growth[] {
    const all = [...this.databases.values()].flatMap((files) => [...files.values()]);
    this.databases.clear();
    return all;
  }
}

/**
 * Estimates the rows of small tables: those in the backup, and those that have come and gone since.
 * The planner's own estimate will not do, since autovacuum never analyzes a table of a few rows.
 */
export class TableSizes {
  readonly growth = new GrowthSum();

  constructor(private readonly replica: CatalogReplica) {}

  /** Of the files in which a transaction deletes or updates nearly every row, the rows that each had. */
  async nearlyAll(tallies: readonly Tally[]): Promise<Map<number, number>> {
    const sizes = new Map<number, number>();
    for (const { kind, database, filenode, rows } of tallies) {
      const isHarm = kind === 'delete' || kind === 'update';
      if (!isHarm || rows < SMALLEST_TABLE || filenode < FIRST_USER_OID) continue;
      const size = await this.rowsIn(database, filenode);
      if (hitsNearlyAll(rows, size)) sizes.set(filenode, size);
    }
    return sizes;
  }

  private async rowsIn(database: number, filenode: number): Promise<number> {
    const grown = this.growth.of(database, filenode);
    const stored = await this.replica.rowsInBackup(database, filenode);
    if (stored !== undefined) return stored + grown;

    // VACUUM FULL fills a new file with whole pages, which are not counted. It sets the estimate instead.
    const [row] = await this.replica.rows(database, PG_CLASS, [COLUMNS.filenode, filenode]);
    return Math.max(grown, Math.round(row?.readFloatLE(ESTIMATE) ?? 0));
  }
}
