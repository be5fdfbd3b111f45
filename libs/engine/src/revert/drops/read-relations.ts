import type { Session } from '#postgres/client/session';

import { collateSql, operatorSql } from '../table-shape.js';
import type { Reference, Relation } from './drop.js';
import { inOwnEncoding } from './table-parts.js';

/** An expression for the columns of each unique index of a table that is a key, as JSON. */
export const keysOf = (table: string): string => `
  (SELECT coalesce(jsonb_agg(key ORDER BY indisprimary DESC, indexrelid), '[]') FROM pg_index,
     LATERAL (SELECT array_agg(quote_ident(attname) ORDER BY place) AS key, bool_and(attnotnull) AS is_full
              FROM unnest(indkey) WITH ORDINALITY AS part (number, place) JOIN pg_attribute ON attrelid = indrelid AND attnum = number
              WHERE place <= indnkeyatts) AS columns
   WHERE indrelid = ${table} AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL AND is_full)`;

const eachColumn = (value: string): string =>
  `ARRAY(SELECT ${value} FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = '' ORDER BY attnum)`;

const RELATIONS = `
  WITH RECURSIVE line (oid, above) AS (
      SELECT oid, oid FROM unnest($1::oid[]) AS oid
      UNION SELECT oid, inhparent FROM line JOIN pg_inherits ON inhrelid = above),
    published AS MATERIALIZED (
      SELECT pubname::text, format('%I.%I', schemaname, tablename)::regclass AS above FROM pg_publication_tables)
  SELECT c.oid, relkind::text AS kind, c.oid::regclass::text AS name, coalesce(pg_partition_root(c.oid), c.oid)::regclass::text AS root,
    ARRAY(SELECT a.relnamespace::regnamespace::text FROM line JOIN pg_class a ON a.oid = above WHERE line.oid = c.oid) AS schemas,
    ${inOwnEncoding('coalesce(pg_partition_root(c.oid), c.oid)::regclass::text')} AS "rootBytes",
    relfilenode AS filenode, relpersistence = 'u' AS "isUnlogged", relispopulated AS "isPopulated",
    (SELECT extname::text FROM pg_depend JOIN pg_extension e ON e.oid = refobjid
     WHERE (classid, objid, deptype) = (c.tableoid, c.oid, 'e')) AS extension,
    ARRAY(SELECT DISTINCT pubname FROM line JOIN published USING (above) WHERE line.oid = c.oid) AS publications,
    ARRAY(SELECT subname::text FROM pg_subscription_rel JOIN pg_subscription s ON s.oid = srsubid WHERE srrelid = c.oid) AS subscriptions,
    ${eachColumn('quote_ident(attname)')} AS columns, ${eachColumn('attnum')} AS numbers,
    ${eachColumn(inOwnEncoding('attname'))} AS "columnBytes",
    ${keysOf('c.oid')} AS keys
  FROM pg_class c WHERE c.oid = ANY ($1) AND relkind IN ('r', 'p', 'f', 'v', 'm', 'S') ORDER BY c.oid`;

/** A key to a partitioned table has a copy on the same table for each partition. Those are left out. */
const REFERENCES = `
  WITH RECURSIVE line (own, declared, above) AS (
      SELECT oid, oid, conparentid FROM pg_constraint WHERE contype = 'f' AND convalidated AND conrelid = ANY ($1)
      UNION ALL SELECT own, oid, conparentid FROM line JOIN pg_constraint ON oid = above)
  SELECT concat(k.tableoid, ':', declared) AS key, k.conrelid AS table, k.confrelid AS parent,
    k.confrelid::regclass::text AS "parentName", relkind = 'p' AS "isParentPartitioned",
    coalesce(pg_partition_root(p.oid), p.oid)::regclass::text AS "parentRoot",
    (SELECT jsonb_agg(jsonb_build_object('own', quote_ident(mine.attname), 'theirs', quote_ident(theirs.attname),
       'type', format_type(theirs.atttypid, -1), 'equals', ${operatorSql('equals')},
       'collation', ${collateSql('theirs.attcollation')}))
     FROM unnest(k.conkey, k.confkey, k.conppeqop) AS pair (own_number, their_number, equals)
       JOIN pg_attribute mine ON (mine.attrelid, mine.attnum) = (k.conrelid, own_number)
       JOIN pg_attribute theirs ON (theirs.attrelid, theirs.attnum) = (k.confrelid, their_number)) AS pairs
  FROM line JOIN pg_constraint k ON k.oid = own JOIN pg_constraint top ON top.oid = declared AND top.confrelid = k.confrelid
    JOIN pg_class p ON p.oid = k.confrelid
  WHERE above = 0 AND to_jsonb(k) ->> 'conperiod' IS DISTINCT FROM 'true'`;

/** Indexes and TOAST tables are passed over. */
export function readRelations(session: Session, oids: readonly number[]): Promise<Relation[]> {
  return session.query<Relation>(RELATIONS, [oids]);
}

export function readReferences(session: Session, tables: readonly number[]): Promise<Reference[]> {
  return session.query<Reference>(REFERENCES, [tables]);
}
