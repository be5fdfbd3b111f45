/** pg_dump writes columns, defaults and checks inside CREATE TABLE. A table that survives needs them one by one. */
import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';
import type { Session } from '#postgres/client/session';

/** A column by its table's OID and its own number. */
export interface ColumnId {
  readonly table: number;
  readonly number: number;
}

/** A default or a check. */
export interface TablePart {
  readonly key: string;
  readonly kind: 'DEFAULT' | 'CHECK CONSTRAINT';
  readonly table: number;
  /** What pg_dump calls a comment on it. */
  readonly tag: string | null;
  readonly sql: Buffer;
  readonly needs: readonly string[];
}

export interface DroppedColumn extends ColumnId {
  /** Both as SQL needs them. */
  readonly tableName: string;
  readonly name: string;
  /** What pg_dump calls a comment or a grant on it. */
  readonly tag: string;
  /** It comes back with the column of its table's parent. */
  readonly isInherited: boolean;
  readonly isGenerated: boolean;
  /** As in pg_attribute: "a" for ALWAYS, "d" for BY DEFAULT, and else empty. */
  readonly identity: string;
  readonly type: string;
  readonly isDomain: boolean;
  /** Two statements without their end: ADD COLUMN up to where a default goes, and ALTER COLUMN up to its name. */
  readonly add: Buffer;
  readonly alter: Buffer;
  /** An expression. */
  readonly default: Buffer | null;
  /** Whole statements. */
  readonly notNull: Buffer | null;
  readonly settings: Buffer;
  readonly needs: readonly string[];
  /** The keys of the indexes, views and so on that use it. */
  readonly users: readonly string[];
}

/** An expression for the bytes that some text has in the database. */
export const inOwnEncoding = (text: string): string => `convert_to(${text}, getdatabaseencoding())`;

/** The keys of what the rows of pg_depend with this condition refer to. An array type stands for its element. */
const needsWhere = (condition: string): string => `
  ARRAY(SELECT concat(refclassid::oid, ':', coalesce((SELECT typelem FROM pg_type
          WHERE refclassid = tableoid AND oid = refobjid AND typcategory = 'A' AND typelem <> 0), refobjid))
        FROM pg_depend WHERE ${condition})`;

const PARTS = `
  SELECT concat(d.tableoid, ':', d.oid) AS key, 'DEFAULT' AS kind, adrelid AS table, NULL AS tag,
    ${inOwnEncoding(`format('ALTER TABLE ONLY %s ALTER COLUMN %I SET DEFAULT %s;', adrelid::regclass, attname, pg_get_expr(adbin, adrelid))`)} AS sql,
    ${needsWhere('classid = d.tableoid AND objid = d.oid')} AS needs
  FROM pg_attrdef d JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum JOIN pg_class c ON c.oid = adrelid
  WHERE attgenerated = '' AND relkind IN ('r', 'p') AND relpersistence <> 't'
  UNION ALL
  SELECT concat(k.tableoid, ':', k.oid), 'CHECK CONSTRAINT', conrelid, format('CONSTRAINT %I ON %I', conname, relname),
    ${inOwnEncoding(`format('ALTER TABLE %s ADD CONSTRAINT %I %s;', conrelid::regclass, conname, pg_get_constraintdef(k.oid))`)},
    ${needsWhere('classid = k.tableoid AND objid = k.oid')}
  FROM pg_constraint k JOIN pg_class c ON c.oid = conrelid
  WHERE contype = 'c' AND conislocal AND relkind IN ('r', 'p') AND relpersistence <> 't'`;

/** PostgreSQL 14 has added attcompression, and 18 has given NOT NULL a row in pg_constraint. */
const COLUMNS = `
  SELECT attrelid AS table, attnum AS number, attrelid::regclass::text AS "tableName", quote_ident(attname) AS name,
    format('COLUMN %I.%I', relname, attname) AS tag, attinhcount > 0 AS "isInherited", attgenerated <> '' AS "isGenerated",
    attidentity::text AS identity, format_type(atttypid, atttypmod) AS type, typtype = 'd' AS "isDomain",
    ${inOwnEncoding(`concat(format('ALTER TABLE %s ADD COLUMN %I ', attrelid::regclass, attname), format_type(atttypid, atttypmod),
      (SELECT format(' COLLATE %s.%I', collnamespace::regnamespace, collname) FROM pg_collation WHERE oid = attcollation AND oid <> typcollation),
      CASE WHEN attgenerated <> '' THEN format(' GENERATED ALWAYS AS (%s) %s', pg_get_expr(adbin, adrelid),
        CASE attgenerated WHEN 's' THEN 'STORED' ELSE 'VIRTUAL' END) END)`)} AS add,
    ${inOwnEncoding(`format('ALTER TABLE %s ALTER COLUMN %I', attrelid::regclass, attname)`)} AS alter,
    CASE WHEN attgenerated = '' THEN ${inOwnEncoding('pg_get_expr(adbin, adrelid)')} END AS default,
    ${inOwnEncoding(`CASE WHEN k.oid IS NULL AND attnotnull THEN format('ALTER TABLE %s ALTER COLUMN %I SET NOT NULL;', attrelid::regclass, attname)
      WHEN conislocal THEN format('ALTER TABLE %s ADD CONSTRAINT %I %s;', attrelid::regclass, conname, pg_get_constraintdef(k.oid)) END`)} AS "notNull",
    ${inOwnEncoding(`(SELECT coalesce(string_agg(format('ALTER TABLE ONLY %s ALTER COLUMN %I SET %s;', attrelid::regclass, attname, setting), ' '), '')
     FROM unnest(ARRAY[
       'STATISTICS ' || nullif(attstattarget, -1),
       'STORAGE ' || CASE nullif(attstorage, typstorage) WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' WHEN 'x' THEN 'EXTENDED' END,
       'COMPRESSION ' || CASE to_jsonb(a) ->> 'attcompression' WHEN 'p' THEN 'pglz' WHEN 'l' THEN 'lz4' END,
       '(' || array_to_string(attoptions, ', ') || ')']) AS setting WHERE setting IS NOT NULL)`)} AS settings,
    ${needsWhere(`(classid, objid, objsubid) = (c.tableoid, attrelid, attnum) OR attgenerated <> '' AND (classid, objid) = (d.tableoid, d.oid)`)} AS needs,
    ARRAY(SELECT CASE WHEN rulename = '_RETURN' THEN concat(c.tableoid, ':', ev_class) ELSE concat(classid, ':', objid) END
          FROM pg_depend LEFT JOIN pg_rewrite r ON (classid, objid) = (r.tableoid, r.oid)
          WHERE (refclassid, refobjid, refobjsubid) = (c.tableoid, attrelid, attnum) AND objsubid = 0) AS users
  FROM unnest($1::oid[], $2::int[]) AS dropped (attrelid, attnum) JOIN pg_attribute a USING (attrelid, attnum)
    JOIN pg_class c ON c.oid = attrelid JOIN pg_type t ON t.oid = atttypid
    LEFT JOIN pg_attrdef d ON (adrelid, adnum) = (attrelid, attnum)
    LEFT JOIN pg_constraint k ON conrelid = attrelid AND contype = 'n' AND conkey[1] = attnum
  WHERE relkind IN ('r', 'p') AND NOT attisdropped
  ORDER BY attgenerated <> '', attinhcount > 0, attrelid, attnum`;

const SHAPES = `
  SELECT attrelid AS table, md5(string_agg(concat_ws(' ', attrelid::regclass, attname, atttypid, atttypmod, attnotnull), ',' ORDER BY attnum)) AS shape
  FROM pg_attribute WHERE attrelid >= $3 AND attnum > 0 AND NOT attisdropped
    AND (attrelid, attnum) NOT IN (SELECT * FROM unnest($1::oid[], $2::int[]))
  GROUP BY attrelid`;

export function readParts(session: Session): Promise<TablePart[]> {
  return session.query<TablePart>(PARTS);
}

/** A generated column comes after those that it may be computed from. */
export function readColumns(
  session: Session,
  columns: readonly ColumnId[],
): Promise<DroppedColumn[]> {
  return session.query<DroppedColumn>(COLUMNS, asArrays(columns));
}

/** For each relation, a digest of its columns other than these. It shows whether a transaction did more than drop them. */
export async function readShapes(
  session: Session,
  except: readonly ColumnId[],
): Promise<Map<number, string>> {
  const rows = await session.query<{ table: number; shape: string }>(SHAPES, [
    ...asArrays(except),
    FIRST_USER_OID,
  ]);
  return new Map(rows.map(({ table, shape }) => [table, shape]));
}

function asArrays(columns: readonly ColumnId[]): number[][] {
  return [columns.map(({ table }) => table), columns.map(({ number }) => number)];
}
