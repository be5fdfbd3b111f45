/** Bare definitions from the catalogs, for a host that has no pg_dump. */
import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';

import type { CarriedObject } from './carried-objects.js';
import { PG_COLLATION, PG_PROC, PG_TYPE, keyOf, type ObjectId } from './catalog-objects.js';
import type { Encoded, EncodedSession } from './encoded-session.js';
import { usedCollations } from './used-collations.js';
import { collateClause, usedTypes } from './used-types.js';

export interface Definition {
  /** Of the object that it makes. Unset for one that joins two objects. */
  readonly key?: string;
  readonly statement: Encoded;
  /** The keys of the objects that it joins. */
  readonly joins?: readonly string[];
}

/** What makes some tables anew, but for their sequences and loose parts. */
export interface TableScript {
  /** Collations, types, functions and tables, in an order in which they can be made. */
  readonly before: readonly Definition[];
  /** Keys and indexes, which come after the rows. */
  readonly indexes: readonly Definition[];
}

interface TableRow {
  oid: number;
  name: Encoded;
  key: Encoded | null;
  bound: Encoded | null;
  parents: number[];
  columns: Encoded | null;
}

const TABLES = `
  SELECT oid::int8, oid::regclass::text AS name, pg_get_partkeydef(oid) AS key, pg_get_expr(relpartbound, oid) AS bound,
    ARRAY(SELECT inhparent::int8 FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno) AS parents,
    (SELECT string_agg(concat(quote_ident(attname), ' ', format_type(atttypid, atttypmod), ${collateClause('attcollation', 'atttypid')},
        CASE WHEN attnotnull AND NOT EXISTS (SELECT FROM pg_constraint WHERE conrelid = attrelid AND contype = 'n'
          AND conkey = ARRAY[attnum] AND NOT convalidated) THEN ' NOT NULL' END,
        ' GENERATED ALWAYS AS (' || pg_get_expr(adbin, adrelid) || CASE attgenerated WHEN 'v' THEN ') VIRTUAL' ELSE ') STORED' END), ', ' ORDER BY attnum)
     FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
     WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped) AS columns
  FROM pg_class c WHERE oid = ANY ($1) ORDER BY oid`;

/** A partition gets those of its partitioned table from that. */
const KEYS_AND_INDEXES = `
  SELECT c.tableoid::int8 AS catalog, c.oid::int8,
    format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(c.oid)) AS statement
  FROM pg_constraint c WHERE conrelid = ANY ($1) AND contype IN ('p', 'u', 'x') AND conparentid = 0
  UNION ALL
  SELECT i.tableoid::int8, i.oid::int8,
    CASE WHEN relkind = 'I' THEN head || substr(pg_get_indexdef(i.oid), length(head || 'ONLY ') + 1) ELSE pg_get_indexdef(i.oid) END
  FROM pg_index JOIN pg_class i ON i.oid = indexrelid,
    format('CREATE %sINDEX %I ON ', CASE WHEN indisunique THEN 'UNIQUE ' END, relname) AS head
  WHERE indrelid = ANY ($1) AND indisvalid AND NOT relispartition
    AND NOT EXISTS (SELECT FROM pg_constraint WHERE conindid = i.oid AND contype IN ('p', 'u', 'x'))
  ORDER BY 2`;

export async function scriptTables(
  source: EncodedSession,
  tables: readonly number[],
  carried: readonly CarriedObject[],
): Promise<TableScript> {
  const types = await usedTypes(source, tables);
  const collations = await usedCollations(
    source,
    tables,
    types.map(({ oid }) => oid),
  );
  const free = carried.filter(({ role }) => role === 'free');
  const functions = await source.query<{ oid: number; definition: Encoded }>(
    `SELECT oid::int8, regexp_replace(pg_get_functiondef(oid), '^CREATE OR REPLACE', 'CREATE') AS definition FROM pg_proc WHERE oid = ANY ($1)`,
    [free.filter(({ catalog }) => catalog === PG_PROC).map(({ oid }) => oid)],
  );
  const keys = new Set(free.map(keyOf));
  const before: Definition[] = [
    ...collations.map((collation) => ({ ...collation, catalog: PG_COLLATION })),
    ...types.map((type) => ({ ...type, catalog: PG_TYPE })),
    ...functions.map((routine) => ({ ...routine, catalog: PG_PROC })),
  ]
    .filter((object) => keys.has(keyOf(object)))
    .map((object) => ({ key: keyOf(object), statement: object.definition! }));

  const sorted = parentsFirst(await source.query<TableRow>(TABLES, [tables]));
  for (const { name, key, bound, parents, columns } of sorted.values()) {
    const parentNames = parents.map((parent) => sorted.get(parent)!.name);
    const shape = bound ? `PARTITION OF ${parentNames[0]} ${bound}` : `(${columns ?? ''})`;
    before.push({ statement: `CREATE TABLE ${name} ${shape}${key ? ` PARTITION BY ${key}` : ''}` });
    // Not in CREATE TABLE, which would change the order of the columns.
    for (const parent of bound ? [] : parentNames) {
      before.push({ statement: `ALTER TABLE ${name} INHERIT ${parent}` });
    }
  }

  const indexes = await source.query<ObjectId & { statement: Encoded }>(KEYS_AND_INDEXES, [tables]);
  return { before, indexes: indexes.map((row) => ({ key: keyOf(row), statement: row.statement })) };
}

function parentsFirst(rows: readonly TableRow[]): Map<number, TableRow> {
  const byOid = new Map(rows.map((row) => [row.oid, row]));
  const sorted = new Map<number, TableRow>();
  const visit = (row: TableRow): void => {
    for (const parent of row.parents) visit(byOid.get(parent)!);
    sorted.set(row.oid, row);
  };
  for (const row of rows) visit(row);
  return sorted;
}

/** Each property of a carried object that `scriptTables` does not write. */
const PROPERTIES = `
  WITH own AS (SELECT * FROM unnest($1::oid[], $2::oid[]) AS own (catalog, oid)),
    parts AS (SELECT catalog, oid, catalog AS "partCatalog", oid AS part FROM own UNION
      SELECT catalog, oid, classid, objid FROM own JOIN pg_depend ON refclassid = catalog AND refobjid = oid AND deptype IN ('a', 'i')
      WHERE (classid, objid) NOT IN (TABLE own)),
    relations AS (SELECT c.*, own.catalog FROM own JOIN pg_class c ON c.tableoid = catalog AND c.oid = own.oid),
    types AS (SELECT t.*, own.catalog FROM own JOIN pg_type t ON t.tableoid = catalog AND t.oid = own.oid),
    found (catalog, oid, property) AS (
      SELECT catalog, oid, 'the owner ' || relowner::regrole FROM relations WHERE relkind <> 'S' OR NOT EXISTS (
        SELECT FROM pg_depend WHERE classid = catalog AND objid = oid AND refobjid = ANY ($2) AND deptype IN ('a', 'i'))
      UNION SELECT catalog, oid, 'the owner ' || typowner::regrole FROM types
      UNION SELECT catalog, oid, 'the owner ' || proowner::regrole FROM own JOIN pg_proc p USING (oid) WHERE p.tableoid = catalog
      UNION SELECT catalog, oid, 'the owner ' || collowner::regrole FROM own JOIN pg_collation c USING (oid) WHERE c.tableoid = catalog
      UNION SELECT catalog, oid, 'the grants' FROM relations WHERE relacl IS NOT NULL
        OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = oid AND attacl IS NOT NULL AND NOT attisdropped)
      UNION SELECT catalog, oid, 'the grants' FROM types WHERE typacl IS NOT NULL
      UNION SELECT catalog, oid, 'the grants' FROM own JOIN pg_proc p USING (oid) WHERE p.tableoid = catalog AND proacl IS NOT NULL
      UNION SELECT catalog, oid, 'the comments' FROM parts JOIN pg_description ON classoid = "partCatalog" AND objoid = part
      UNION SELECT catalog, oid, 'the security labels' FROM parts JOIN pg_seclabel ON classoid = "partCatalog" AND objoid = part
      UNION SELECT catalog, oid, 'the replica identity' FROM relations WHERE relkind IN ('r', 'p') AND relreplident <> 'd'
      UNION SELECT catalog, oid, 'the storage options' FROM relations r WHERE reloptions IS NOT NULL
        OR EXISTS (SELECT FROM pg_class WHERE oid = r.reltoastrelid AND reloptions IS NOT NULL)
        OR EXISTS (SELECT FROM pg_attribute a JOIN pg_type t ON t.oid = atttypid WHERE attrelid = r.oid AND attnum > 0
          AND (attstorage <> typstorage OR attstattarget >= 0 OR attoptions::text LIKE '%n_distinct%' OR to_jsonb(a) ->> 'attcompression' IN ('p', 'l')))
      UNION SELECT catalog, oid, 'the index to cluster on' FROM relations JOIN pg_index ON indrelid = oid AND indisclustered
      UNION SELECT catalog, oid, 'the type ' || reloftype::regtype FROM relations WHERE reloftype <> 0
      UNION SELECT catalog, oid, 'the NOT NULL on ' || quote_ident(a.attname)
        FROM relations JOIN pg_inherits ON inhrelid = oid AND relispartition JOIN pg_attribute a ON a.attrelid = oid AND a.attnotnull
          JOIN pg_attribute p ON p.attrelid = inhparent AND p.attname = a.attname AND NOT p.attnotnull WHERE inhparent = ANY ($2)
      UNION SELECT catalog, t.oid, 'the options' FROM types t JOIN pg_range ON rngtypid = t.oid JOIN pg_opclass c ON c.oid = rngsubopc
        WHERE rngsubdiff <> 0 OR rngcanonical <> 0 OR NOT opcdefault OR c.oid >= ${FIRST_USER_OID}
          OR rngcollation <> (SELECT typcollation FROM pg_type WHERE oid = rngsubtype))
  SELECT format('%s of %s', string_agg(property, ', ' ORDER BY property), pg_describe_object(catalog, oid, 0)) AS what
  FROM found GROUP BY catalog, oid ORDER BY oid`;

/** What only pg_dump would have brought of the objects themselves: one line for each object. */
export async function unscriptedProperties(
  source: EncodedSession,
  carried: readonly CarriedObject[],
): Promise<Encoded[]> {
  const own = carried.filter(({ role }) => role !== 'generated');
  const rows = await source.query<{ what: Encoded }>(PROPERTIES, [
    own.map(({ catalog }) => catalog),
    own.map(({ oid }) => oid),
  ]);
  return rows.map(({ what }) => what);
}
