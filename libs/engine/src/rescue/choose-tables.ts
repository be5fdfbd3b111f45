import { PgmusterError } from '#common/errors';
import { didYouMean } from '#common/nearest';
import {
  formatTableName,
  isNamed,
  readingsOf,
  type TableName,
} from '#postgres/catalogs/identifiers';
import {
  COLUMNS,
  FIRST_USER_OID,
  PG_ATTRDEF,
  PG_CLASS,
  PG_DEPEND,
  dependency,
  isTable,
  type ClassRow,
  type Dependency,
} from '#postgres/catalogs/system-rows';

import type { CatalogReplica } from '../events/catalog-replica.js';
import { DatabaseTables } from '../events/names.js';
import { databaseAt, type AtTarget } from '../partial/restore-part.js';
import { withTemplates, type Selection } from '../partial/selection.js';
import { chooseSchemas } from './choose-schemas.js';
import type { RescueRequest } from './rescue-request.js';

export interface ChosenTables {
  readonly selection: Selection;
  /** With their partitions and heirs, under the names that they had. */
  readonly tables: ReadonlyMap<number, string>;
  readonly sequences: readonly number[];
  /** The schemas that are taken whole. */
  readonly schemas: readonly number[];
}

/**
 * Finds the files that some tables have at the target. Their earlier files do not matter, since WAL
 * holds all that a rewrite puts into a new one. Nor do their indexes, which are built anew.
 */
export async function chooseTables(
  at: AtTarget,
  request: Pick<RescueRequest, 'database' | 'tables' | 'schemas'>,
): Promise<ChosenTables> {
  const { database } = request;
  const { replica } = at;
  const oid = databaseAt(at, database);
  const names = await DatabaseTables.of(replica, oid);
  const relations = await replica.relations(oid);
  const known = new Map<ClassRow, TableName>();
  for (const table of relations.filter(isTable)) {
    known.set(table, (await names.nameOf(table)) ?? { name: String(table.filenode || table.oid) });
  }

  const tables = new Map<number, string>();
  const stored = relations.filter((relation) => relation.oid < FIRST_USER_OID);
  const sequences = new Set<number>();
  const schemas = await chooseSchemas(at, oid, database, request.schemas ?? []);
  const wanted = [
    ...request.tables.map((name) => findTable(known, name, database, at.when)),
    ...schemas.relations.filter(isTable),
  ];
  for (const sequence of schemas.relations.filter(({ kind }) => kind === 'S')) {
    stored.push(sequence);
    sequences.add(sequence.oid);
  }
  for (const top of wanted) {
    for (const table of await names.familyOf(top)) {
      if (tables.has(table.oid)) continue;
      const shown = formatTableName((await names.nameOf(table)) ?? { name: String(table.oid) });
      assertLogged(table, shown);
      tables.set(table.oid, shown);
      const parts = await partsOf(replica, oid, table);
      stored.push(table, ...parts);
      for (const part of parts) if (part.kind === 'S') sequences.add(part.oid);
    }
  }

  const filenodes = new Set([
    ...stored.map(({ filenode }) => filenode),
    ...replica.mappedFilenodes(oid),
  ]);
  const selection = { databases: withTemplates([oid], replica.templates), filenodes };
  return { selection, tables, sequences: [...sequences], schemas: schemas.oids };
}

function findTable(
  known: ReadonlyMap<ClassRow, TableName>,
  typed: string,
  database: string,
  when: string,
): ClassRow {
  const facts = { database, table: typed };
  for (const wanted of readingsOf(typed)) {
    const found = [...known].filter(([, name]) => isNamed(name, wanted));
    if (found.length === 1) return found[0]![0];
    if (found.length === 0) continue;
    throw new PgmusterError('INVALID_ARGUMENT', `several schemas have a table ${typed}`, {
      facts,
      hint: `Say which: ${found
        .slice(0, 10)
        .map(([, name]) => formatTableName(name))
        .join(', ')}.`,
    });
  }

  const names = known
    .values()
    .map((one) => formatTableName(typed.includes('.') ? one : { name: one.name }));
  throw new PgmusterError(
    'NOT_AT_TARGET',
    `the database "${database}" has no table ${typed} at ${when}`,
    {
      facts,
      hint: `${didYouMean(typed, names)}Give the name that it had then. If it was dropped, "pgmuster events" has the transaction for --before.`,
    },
  );
}

function assertLogged({ persistence, kind }: ClassRow, table: string): void {
  if (kind === 'p' || (kind === 'r' && persistence === 'p')) return;
  const what = kind === 'r' ? 'an unlogged table' : 'a foreign table';
  throw new PgmusterError('RESCUE_FAILED', `${table} is ${what}, whose rows no backup holds`, {
    facts: { table },
    hint: 'If it is a partition, name the other partitions one by one.',
  });
}

/** A table's TOAST table with its index, and the sequences that it owns or draws defaults from. */
async function partsOf(
  replica: CatalogReplica,
  database: number,
  table: ClassRow,
): Promise<ClassRow[]> {
  const links = async (column: number, oid: number): Promise<Dependency[]> =>
    (await replica.rows(database, PG_DEPEND, [column, oid]))
      .map(dependency)
      .filter(({ referencedCatalog }) => referencedCatalog === PG_CLASS);

  const related = new Set<number>();
  for (const { catalog, object } of await links(COLUMNS.referenced, table.oid)) {
    if (catalog === PG_CLASS) related.add(object);
    if (catalog !== PG_ATTRDEF) continue;
    for (const link of await links(COLUMNS.dependent, object)) {
      if (link.catalog === PG_ATTRDEF) related.add(link.referenced);
    }
  }
  const ofToast = table.toast ? await links(COLUMNS.referenced, table.toast) : [];
  const toast = new Set([table.toast, ...ofToast.map(({ object }) => object)]);

  const parts: ClassRow[] = [];
  for (const oid of new Set([...related, ...toast])) {
    const relation = await replica.relation(database, oid);
    if (relation && (relation.kind === 'S' || toast.has(oid))) parts.push(relation);
  }
  return parts;
}
