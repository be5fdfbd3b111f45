import type { ChangeKind } from '#catalog/revert';
import { sum } from '#common/units';
import { formatTableName, type TableName } from '#postgres/catalogs/identifiers';
import {
  COLUMNS,
  FIRST_USER_OID,
  PG_INDEX,
  isTable,
  type ClassRow,
} from '#postgres/catalogs/system-rows';

import type { CatalogReplica } from '../../events/catalog-replica.js';
import { DatabaseTables } from '../../events/names.js';
import type { Commit } from '../../events/wal-follower.js';
import type { Losses } from '../drops/losses.js';

const LARGE_OBJECTS = [2613, 2995];

/** What a transaction did to a table that holds rows: a plain one, or a partition. */
export interface Leaf {
  readonly oid: number;
  /** The partitioned table at the top, or the leaf itself. */
  readonly table: number;
  /** From that table down to the leaf, as they were called before the transaction. */
  readonly names: readonly TableName[];
  /** Before the transaction, and after it. */
  readonly filenode: number;
  readonly filenodeAfter: number;
  readonly kinds: readonly ChangeKind[];
  readonly isTruncated: boolean;
  /** The rows that it wrote. One that it wrote twice counts twice. */
  readonly rows: number;
  /** Its files and those of its TOAST table and indexes, before and after. */
  readonly files: readonly number[];
  /** Why its rows cannot be taken back. */
  readonly obstacle?: string;
}

export interface Transaction {
  readonly xid: number;
  readonly subtransactions: readonly number[];
  readonly lsn: number;
  /** It began before the WAL that is kept. */
  readonly isOlder: boolean;
  readonly database: { readonly oid: number; readonly name: string } | undefined;
  readonly leaves: readonly Leaf[];
  /** A file that it wrote rows to, and that no table is known to own. */
  readonly strayFile?: number;
  /** The sequences that it set back, as TRUNCATE … RESTART IDENTITY does. */
  readonly restarted: ReadonlyArray<{ readonly oid: number; readonly filenode: number }>;
  /** It changed definitions, or other things that the catalogs hold. */
  readonly changesDefinitions: boolean;
  /** Set if it dropped tables, columns or schemas. */
  readonly losses?: Losses;
}

interface ClassChange {
  readonly before?: ClassRow;
  readonly after?: ClassRow;
}

/** Says what a revert must know of a transaction. `replica` has the catalogs as they were before it. */
export async function describeTransaction(
  replica: CatalogReplica,
  { xid, subtransactions, lsn, isOlder, counts, changes: allChanges }: Commit,
): Promise<Transaction> {
  const facts = { xid, subtransactions, lsn, isOlder };
  const oid = [...allChanges, ...counts].find(({ database }) => database !== 0)?.database;
  if (oid === undefined) {
    const changesDefinitions = counts.length > 0;
    return { ...facts, database: undefined, leaves: [], restarted: [], changesDefinitions };
  }

  const tables = await DatabaseTables.of(replica, oid);
  const changes = allChanges
    .filter(({ database }) => database === oid)
    .map(({ before, after }) => ({
      before: replica.classOf(before),
      after: replica.classOf(after),
    }));
  const fates = await fatesOf(replica, oid, changes);
  const touched = new Map<number, { table: ClassRow; kinds: ChangeKind[] }>();
  const touch = (table: ClassRow): ChangeKind[] => {
    if (!touched.has(table.oid)) touched.set(table.oid, { table, kinds: [] });
    return touched.get(table.oid)!.kinds;
  };

  const mapped = replica.mappedFilenodes(oid);
  let writesCatalogs = false;
  let strayFile: number | undefined;
  for (const { kind, database, filenode } of counts) {
    const [owner] = await replica.relations(oid, [COLUMNS.filenode, filenode]);
    if (database !== oid || mapped.includes(filenode)) writesCatalogs = true;
    else if (!owner) {
      // A file that is new in this transaction is met below, by its table's fate.
      const isNew = changes.some(({ after }) => after?.filenode === filenode);
      if (!isNew) strayFile = filenode;
    } else if (isTable(owner) || LARGE_OBJECTS.includes(owner.oid)) touch(owner).push(kind);
    else if (owner.oid < FIRST_USER_OID) writesCatalogs = true;
  }
  for (const fate of fates.values()) {
    const table = (fate.before ?? fate.after)!;
    if (isTable(table) && fate.before?.filenode !== fate.after?.filenode) touch(table);
  }

  const leaves: Leaf[] = [];
  for (const { table, kinds } of touched.values()) {
    const line = await tables.lineOf(table);
    const names: TableName[] = [];
    for (const one of line) names.push((await tables.nameOf(one)) ?? { name: String(one.oid) });
    const fate = fates.get(table.oid) ?? { before: table, after: table };
    const obstacle = obstacleOf(fate, changes);
    const isTruncated = !obstacle && fate.after!.filenode !== table.filenode;
    const parts = await partsOf(replica, oid, table);
    leaves.push({
      oid: table.oid,
      table: line[0]!.oid,
      names,
      filenode: table.filenode,
      filenodeAfter: fate.after?.filenode ?? 0,
      kinds: isTruncated ? [...kinds, 'truncate'] : kinds,
      isTruncated,
      rows: sum(counts, (count) => (count.filenode === table.filenode ? count.rows : 0)),
      files: parts.flatMap((part) => [part.filenode, fates.get(part.oid)?.after?.filenode ?? 0]),
      obstacle,
    });
  }

  const hasNewFile = ({ before, after }: ClassChange): boolean =>
    before !== undefined && after !== undefined && before.filenode !== after.filenode;
  const isTemporary = ({ before, after }: ClassChange): boolean =>
    (before ?? after)?.persistence === 't';
  return {
    ...facts,
    database: { oid, name: tables.name },
    leaves,
    strayFile,
    restarted: [...fates.values()]
      .filter(
        (fate) => hasNewFile(fate) && fate.before!.kind === 'S' && fate.before!.persistence === 'p',
      )
      .map(({ before }) => ({ oid: before!.oid, filenode: before!.filenode })),
    // TRUNCATE and temporary tables write to the catalogs too, and change no definition that lasts.
    changesDefinitions:
      changes.length === 0
        ? writesCatalogs
        : [...fates.values()].some((fate) => !hasNewFile(fate) && !isTemporary(fate)),
  };
}

export function nameOfTable({ names }: Leaf): string {
  return formatTableName(names[0]!);
}

/** Each relation's row in pg_class before the transaction and after it. What it both made and dropped is left out. */
async function fatesOf(
  replica: CatalogReplica,
  database: number,
  changes: readonly ClassChange[],
): Promise<Map<number, ClassChange>> {
  const fates = new Map<number, ClassChange>();
  for (const { before, after } of changes) {
    const oid = (before ?? after)?.oid;
    if (oid === undefined) continue;
    const first = await replica.relation(database, oid);
    if (first ?? after) fates.set(oid, { before: first, after });
    else fates.delete(oid);
  }
  return fates;
}

function obstacleOf(
  { before, after }: ClassChange,
  changes: readonly ClassChange[],
): string | undefined {
  if (!before) return 'the transaction made it, and a revert drops nothing';
  if (!after) return 'the transaction dropped it';
  if (LARGE_OBJECTS.includes(before.oid)) return 'a revert does not write large objects';
  if (before.persistence !== 'p') return 'it is unlogged, so no backup holds its rows';
  if (before.filenode === after.filenode) return undefined;

  // A rewrite fills the new file as another table's first, and SET TABLESPACE says where it has gone.
  const isRefilled = changes.some((one) => !one.before && one.after?.filenode === after.filenode);
  return isRefilled || before.tablespace !== after.tablespace
    ? 'the transaction rewrote it, as ALTER TABLE, CLUSTER and VACUUM FULL do'
    : undefined;
}

/** A table, its TOAST table and the indexes of both, which the planner opens even for a query that uses none. */
export async function partsOf(
  replica: CatalogReplica,
  database: number,
  table: ClassRow,
): Promise<ClassRow[]> {
  const oids = table.toast ? [table.oid, table.toast] : [table.oid];
  for (const oid of oids.slice()) {
    for (const index of await replica.rows(database, PG_INDEX, [COLUMNS.indexed, oid])) {
      oids.push(index.readUInt32LE(COLUMNS.oid));
    }
  }
  const parts: ClassRow[] = [];
  for (const oid of oids) parts.push(...(await replica.relations(database, [COLUMNS.oid, oid])));
  return parts;
}
