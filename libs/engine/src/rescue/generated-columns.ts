import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';

import { callsOwnCode } from './catalog-objects.js';
import type { Encoded, EncodedSession } from './encoded-session.js';
import { showIndexes } from './scratch-database.js';

interface GeneratedColumn {
  readonly oid: number;
  readonly table: Encoded;
  readonly name: Encoded;
  readonly type: Encoded;
  readonly expression: Encoded;
  readonly callsOwnCode: boolean;
  /** The extensions whose functions it calls. */
  readonly extensions: readonly Encoded[];
}

/** Before PostgreSQL 15, the dependencies of such an expression are those of its column. */
const STORED = `
  SELECT attrelid::int8 AS oid, attrelid::regclass::text AS table, quote_ident(attname) AS name,
    format_type(atttypid, atttypmod) AS type, pg_get_expr(adbin, adrelid) AS expression,
    ${callsOwnCode('d.tableoid', 'd.oid')} OR ${callsOwnCode(`'pg_class'::regclass`, 'attrelid AND p.objsubid = attnum')} AS "callsOwnCode",
    ARRAY(SELECT extname FROM pg_depend p JOIN pg_depend e ON e.classid = p.refclassid AND e.objid = p.refobjid AND e.deptype = 'e'
        JOIN pg_extension x ON x.oid = e.refobjid
      WHERE p.refobjid >= ${FIRST_USER_OID} AND (p.classid = d.tableoid AND p.objid = d.oid
        OR p.classid = 'pg_class'::regclass AND p.objid = attrelid AND p.objsubid = attnum)) AS extensions
  FROM pg_attribute JOIN pg_attrdef d ON adrelid = attrelid AND adnum = attnum
  WHERE attrelid = ANY ($1) AND attgenerated = 's' AND NOT attisdropped ORDER BY attinhcount, attrelid, attnum`;

/**
 * A stored column is computed anew as it is loaded. Where that might fail or give other values, the
 * column is made a plain one in the scratch database, so that its values are copied. Returns those.
 */
export async function flattenUnsafeColumns(
  source: EncodedSession,
  live: EncodedSession | undefined,
  tables: readonly number[],
): Promise<Encoded[]> {
  const columns = await source.query<GeneratedColumn>(STORED, [tables]);
  if (columns.length === 0) return [];
  const installed = await live?.query<{ extname: Encoded }>('SELECT extname FROM pg_extension');
  const isThere = (name: Encoded): boolean =>
    installed?.some(({ extname }) => extname === name) ?? false;

  const flattened: Encoded[] = [];
  await showIndexes(source.session, tables, false);
  for (const column of columns) {
    const mayRun = !column.callsOwnCode && column.extensions.every(isThere);
    if (mayRun && (await computesAlike(source, column))) continue;
    if (await flatten(source, column)) {
      flattened.push(`the expression of ${column.table}.${column.name}`);
    }
  }
  await showIndexes(source.session, tables, true);
  return flattened;
}

/** Some expressions heed the session's settings. */
async function computesAlike(
  source: EncodedSession,
  { table, name, expression, type }: GeneratedColumn,
): Promise<boolean> {
  const differing = await source.query(
    `SELECT 1 FROM ONLY ${table} WHERE ${name}::text COLLATE "C" IS DISTINCT FROM ((${expression})::${type})::text COLLATE "C" LIMIT 1`,
  );
  return differing.length === 0;
}

/** A table, its parents and its partitions must agree on which columns are generated. False if they are plain already. */
async function flatten(source: EncodedSession, { oid, name }: GeneratedColumn): Promise<boolean> {
  const changed = await source.session.query(
    `WITH RECURSIVE family (oid) AS (SELECT $1::oid UNION
         SELECT CASE oid WHEN inhrelid THEN inhparent ELSE inhrelid END FROM family JOIN pg_inherits ON oid IN (inhrelid, inhparent)),
       columns AS (UPDATE pg_attribute SET attgenerated = '', atthasdef = false
         WHERE attrelid IN (TABLE family) AND quote_ident(attname) = ${source.text(name)} AND attgenerated = 's' RETURNING attrelid, attnum)
     DELETE FROM pg_attrdef WHERE (adrelid, adnum) IN (TABLE columns) RETURNING oid`,
    [oid],
  );
  return changed.length > 0;
}
