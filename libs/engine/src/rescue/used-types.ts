import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';

import type { EncodedSession } from './encoded-session.js';

/** A type that is not built in, as the server describes it. */
export interface UsedType {
  readonly oid: number;
  readonly name: string;
  readonly multirange: number | null;
  /** The table whose row type it is, or 0. */
  readonly table: number;
  readonly needs: readonly number[];
  /** The statement that makes it. Null for a type that comes with another, or from code in C. */
  readonly definition: string | null;
  /** The statement that makes the extension that it belongs to, and that extension's schema. */
  readonly extension: { readonly definition: string; readonly schema: string } | null;
  /** It is a domain with a check that the values in tables may fail. */
  readonly isUnchecked: boolean;
}

/** The SQL for a COLLATE clause, if the collation differs from that of the type. */
export function collateClause(collation: string, type: string): string {
  return `coalesce((SELECT format(' COLLATE %s.%I', collnamespace::regnamespace, collname) FROM pg_collation
    WHERE oid = ${collation} AND oid <> (SELECT typcollation FROM pg_type WHERE oid = ${type})), '')`;
}

const DESCRIBE = `
  SELECT t.oid::int8, format_type(t.oid, NULL) AS name, multi.oid::int8 AS multirange,
    coalesce((SELECT oid FROM pg_class WHERE oid = t.typrelid AND relkind <> 'c'), 0::oid)::int8 AS table,
    (ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped)
      || ARRAY(SELECT rngtypid FROM pg_range m WHERE (to_jsonb(m) ->> 'rngmultitypid')::oid = t.oid)
      || ARRAY[t.typelem, t.typbasetype, r.rngsubtype])::int8[] AS needs,
    CASE t.typtype
      WHEN 'e' THEN format('CREATE TYPE %s AS ENUM (%s)', t.oid::regtype,
        (SELECT string_agg(quote_literal(enumlabel), ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid))
      WHEN 'c' THEN format('CREATE TYPE %s AS (%s)', t.oid::regtype,
        (SELECT string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)) || ${collateClause('attcollation', 'atttypid')}, ', ' ORDER BY attnum)
         FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped))
      WHEN 'r' THEN format('CREATE TYPE %s AS RANGE (SUBTYPE = %s%s)', t.oid::regtype, format_type(r.rngsubtype, NULL),
        ', MULTIRANGE_TYPE_NAME = ' || multi.oid::regtype)
      WHEN 'd' THEN format('CREATE DOMAIN %s AS %s%s%s%s', t.oid::regtype, format_type(t.typbasetype, t.typtypmod),
        ${collateClause('t.typcollation', 't.typbasetype')}, CASE WHEN t.typnotnull THEN ' NOT NULL' END,
        (SELECT string_agg(format(' CONSTRAINT %I %s', conname, pg_get_constraintdef(c.oid)), '' ORDER BY conname)
         FROM pg_constraint c WHERE contypid = t.oid AND contype = 'c' AND convalidated))
    END AS definition,
    EXISTS (SELECT FROM pg_constraint WHERE contypid = t.oid AND NOT convalidated) AS "isUnchecked",
    (SELECT json_build_object('schema', extnamespace::regnamespace::text,
       'definition', format('CREATE EXTENSION IF NOT EXISTS %I WITH SCHEMA %s', extname, extnamespace::regnamespace))
     FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
     WHERE classid = 'pg_type'::regclass AND objid = t.oid AND deptype = 'e') AS extension
  FROM pg_type t LEFT JOIN pg_range r ON r.rngtypid = t.oid
    LEFT JOIN pg_type multi ON multi.oid = (to_jsonb(r) ->> 'rngmultitypid')::oid`;

/** The types of some tables' columns, each after those that it is made of. */
export async function usedTypes(
  session: EncodedSession,
  tables: readonly number[],
): Promise<UsedType[]> {
  const types = new Map<number, UsedType>();
  const visit = async (oid: number): Promise<void> => {
    if (!(oid >= FIRST_USER_OID) || types.has(oid)) return;
    const type = await session.one<UsedType>(`${DESCRIBE} WHERE t.oid = $1`, [oid]);
    if (type.extension === null) for (const needed of type.needs) await visit(needed);
    types.set(oid, type);
  };

  const columns = await session.query<{ atttypid: number }>(
    `SELECT atttypid::int8 FROM pg_attribute WHERE attrelid = ANY ($1) AND attnum > 0 AND NOT attisdropped
     UNION SELECT reloftype::int8 FROM pg_class WHERE oid = ANY ($1) ORDER BY 1`,
    [tables],
  );
  for (const { atttypid } of columns) await visit(atttypid);
  return [...types.values()];
}

/** Those of `types` that another database lacks, or has in another form. */
export async function typesMissingIn(
  other: EncodedSession,
  types: readonly UsedType[],
): Promise<UsedType[]> {
  const missing = new Map<number, UsedType>();
  for (const type of types.filter(({ extension }) => extension === null)) {
    const [there] = await other.query<UsedType>(
      `${DESCRIBE} WHERE t.oid = to_regtype(${other.text(type.name)})`,
    );
    const differs =
      type.definition !== null && (there?.definition !== type.definition || there.isUnchecked);
    if (differs || type.needs.some((oid) => missing.has(oid))) missing.set(type.oid, type);
  }
  return [...missing.values()];
}
