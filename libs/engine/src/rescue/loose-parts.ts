/**
 * pg_dump writes defaults and checks inside CREATE TABLE, where one that fails would cost the rows.
 * So they are described one by one, and then taken out of the scratch database's catalogs.
 */
import { FIRST_USER_OID, PG_ATTRDEF, PG_CLASS } from '#postgres/catalogs/system-rows';

import {
  PG_CONSTRAINT,
  PG_TYPE,
  callsOwnCode,
  namedColumns,
  oidsIn,
  type NamedObject,
  type ObjectId,
} from './catalog-objects.js';
import type { Encoded, EncodedSession } from './encoded-session.js';

export interface LoosePart extends NamedObject {
  readonly kind: 'default' | 'check' | 'domain default' | 'domain check';
  readonly statement: Encoded;
  /** The key of its table or domain. */
  readonly holder: string;
  /** It names an object that a user made, which may be dropped before the script is run. */
  readonly hasNeeds: boolean;
  readonly callsOwnCode: boolean;
}

/** The tables and types that a rescue makes, and all that is related to them. */
export interface Holders {
  readonly tables: readonly number[];
  readonly types: readonly number[];
  readonly related: readonly ObjectId[];
}

/** A domain's other checks stay in its definition, since none can be proven once an array of it is in a table. */
const IS_LOOSE_DOMAIN_CHECK = `c.contype = 'c' AND c.contypid = ANY ($2)
  AND (NOT c.convalidated OR ${callsOwnCode('c.tableoid', 'c.oid')})`;

const PARTS = `
  WITH parts (catalog, oid, kind, holder, statement) AS (
    SELECT d.tableoid, d.oid, 'default', adrelid,
      format('ALTER TABLE ONLY %s ALTER %I SET DEFAULT %s', adrelid::regclass, attname, pg_get_expr(adbin, adrelid))
    FROM pg_attrdef d JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum
    WHERE d.oid = ANY ($3) AND attgenerated = ''
    UNION ALL
    SELECT c.tableoid, c.oid, 'check', conrelid,
      format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(c.oid))
    FROM pg_constraint c WHERE c.oid = ANY ($4) AND contype = 'c' AND conrelid <> 0
      AND (conislocal OR conrelid = ANY ($1) AND EXISTS (SELECT FROM pg_inherits WHERE inhrelid = conrelid AND inhparent <> ALL ($1)))
    UNION ALL
    SELECT t.tableoid, t.oid, 'domain default', t.oid, format('ALTER DOMAIN %s SET DEFAULT %s', t.oid::regtype, pg_get_expr(typdefaultbin, 0))
    FROM pg_type t WHERE t.oid = ANY ($2) AND typdefaultbin IS NOT NULL
    UNION ALL
    SELECT c.tableoid, c.oid, 'domain check', contypid,
      format('ALTER DOMAIN %s ADD CONSTRAINT %I %s', contypid::regtype, conname, pg_get_constraintdef(c.oid))
    FROM pg_constraint c WHERE ${IS_LOOSE_DOMAIN_CHECK} OR contype = 'c' AND contypid <> 0 AND contypid <> ALL ($2) AND c.oid = ANY ($4)
  )
  SELECT ${namedColumns('o.catalog', 'o.oid')}, kind, statement,
    CASE WHEN kind LIKE 'domain%' THEN ${PG_TYPE} ELSE ${PG_CLASS} END || '/' || holder AS holder, ${callsOwnCode('o.catalog', 'o.oid')} AS "callsOwnCode",
    EXISTS (SELECT FROM pg_depend WHERE classid = o.catalog AND objid = o.oid AND refobjid >= ${FIRST_USER_OID} AND refobjid <> holder) AS "hasNeeds"
  FROM parts o ORDER BY o.holder, o.oid`;

export function describeLooseParts(
  source: EncodedSession,
  { tables, types, related }: Holders,
): Promise<LoosePart[]> {
  return source.query(PARTS, [
    tables,
    types,
    oidsIn(related, PG_ATTRDEF),
    oidsIn(related, PG_CONSTRAINT),
  ]);
}

/** Leaves the tables and domains bare, and cuts each table loose from a parent that is not rescued. */
export async function takeOutLooseParts(
  { session }: EncodedSession,
  { tables, types }: Holders,
): Promise<void> {
  await session.query(
    `WITH defaults AS (UPDATE pg_attribute SET atthasdef = false WHERE attrelid = ANY ($1) AND atthasdef AND attgenerated = '' RETURNING attrelid, attnum),
       expressions AS (DELETE FROM pg_attrdef WHERE (adrelid, adnum) IN (TABLE defaults)),
       checks AS (DELETE FROM pg_constraint c WHERE contype = 'c' AND conrelid = ANY ($1) OR ${IS_LOOSE_DOMAIN_CHECK}),
       domains AS (UPDATE pg_type SET typdefaultbin = NULL, typdefault = NULL WHERE oid = ANY ($2) AND typdefaultbin IS NOT NULL)
     UPDATE pg_class SET relchecks = 0, relforcerowsecurity = false WHERE oid = ANY ($1)`,
    [tables, types],
  );
  await session.query(
    `WITH own AS (SELECT unnest($1::oid[]) AS oid UNION ALL SELECT indexrelid FROM pg_index WHERE indrelid = ANY ($1)),
       cut AS (DELETE FROM pg_inherits WHERE inhrelid IN (TABLE own) AND inhparent NOT IN (TABLE own) RETURNING inhrelid),
       columns AS (UPDATE pg_attribute SET attislocal = true, attinhcount = 0 WHERE attrelid IN (TABLE cut)),
       keys AS (UPDATE pg_constraint SET conislocal = true, coninhcount = 0, conparentid = 0 WHERE conrelid IN (TABLE cut))
     UPDATE pg_class SET relispartition = false, relpartbound = NULL WHERE oid IN (TABLE cut)`,
    [tables],
  );
}

/** A statement for the finishing script, which may be run again. */
export interface Placement {
  readonly what: Encoded;
  readonly statement: Encoded;
}

const PLACEMENTS = `
  WITH own AS (SELECT * FROM pg_class WHERE oid = ANY ($1) OR oid IN (SELECT indexrelid FROM pg_index WHERE indrelid = ANY ($1)))
  SELECT format('the place of %s in %s', inhrelid::regclass, inhparent::regclass) AS what,
    format('DO %L', format('BEGIN IF NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = %L::regclass AND inhparent = %L::regclass) THEN %s; END IF; END',
      inhrelid::regclass, inhparent::regclass,
      CASE WHEN relispartition THEN format('ALTER TABLE %s ATTACH PARTITION %s %s', inhparent::regclass, inhrelid::regclass, pg_get_expr(relpartbound, oid))
        ELSE format('ALTER TABLE %s INHERIT %s', inhrelid::regclass, inhparent::regclass) END)) AS statement
  FROM pg_inherits JOIN own ON oid = inhrelid WHERE inhrelid = ANY ($1) AND inhparent <> ALL ($1)
  UNION ALL
  SELECT format('the tablespace %I of %s', spcname, own.oid::regclass),
    format('ALTER %s %s SET TABLESPACE %I', CASE WHEN relkind IN ('i', 'I') THEN 'INDEX' ELSE 'TABLE' END, own.oid::regclass, spcname)
  FROM own JOIN pg_tablespace t ON t.oid = reltablespace
  UNION ALL
  SELECT format('the access method %I of %s', amname, own.oid::regclass), format('ALTER TABLE %s SET ACCESS METHOD %I', own.oid::regclass, amname)
  FROM own JOIN pg_am a ON a.oid = relam WHERE amtype = 't' AND amname <> 'heap'
  UNION ALL
  SELECT format('row-level security for the owner of %s', oid::regclass), format('ALTER TABLE %s FORCE ROW LEVEL SECURITY', oid::regclass)
  FROM own WHERE relforcerowsecurity`;

/** What a table gets only in its old place, since it would touch what exists, or hide the rows from their rescuer. */
export function describePlacements(
  source: EncodedSession,
  tables: readonly number[],
): Promise<Placement[]> {
  return source.query(PLACEMENTS, [tables]);
}
