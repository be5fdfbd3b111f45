import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';

import { callsOwnCode, namedColumns, type NamedObject } from './catalog-objects.js';
import type { ChosenTables } from './choose-tables.js';
import type { EncodedSession } from './encoded-session.js';

const PUBLIC_SCHEMA = 2200;

export interface RelatedObject extends NamedObject {
  /**
   * - `dependent`: DROP ... CASCADE of the tables and schemas takes it.
   * - `column`: a column of another table, which that takes too.
   * - `need`: a dependent cannot be made without it.
   * - `neighbour`: the same, but it is another table, a part of one, or a publication, which a rescue never makes.
   */
  readonly role: 'dependent' | 'column' | 'need' | 'neighbour';
  /** It comes with another object, as a table's row type does. */
  readonly isImplied: boolean;
  /** It is an index or a constraint of a rescued table. */
  readonly isOfTable: boolean;
  readonly callsOwnCode: boolean;
  /** pg_class.relkind, for a relation. */
  readonly relkind: string | null;
  readonly isPopulated: boolean | null;
  /** It is a foreign key that all rows were known to meet, and that the server can check after it is added. */
  readonly isProvenLater: boolean;
  /** For a constraint: its table and its name, as ALTER TABLE takes them. */
  readonly constraint: { readonly table: string; readonly name: string } | null;
}

const IS_NEIGHBOUR = `(o.catalog IN ('pg_publication'::regclass, 'pg_constraint'::regclass, 'pg_trigger'::regclass)
  OR o.catalog = 'pg_class'::regclass AND EXISTS (SELECT FROM pg_class WHERE oid = o.oid AND relkind IN ('r', 'p', 'f', 'i', 'I')))`;

/** A view depends on a table through its rule. A need's internal parts have needs of their own. */
const RELATED = `
  WITH RECURSIVE dependents (catalog, oid, sub) AS (
    SELECT * FROM (SELECT 'pg_class'::regclass::oid, unnest($1::oid[]), 0
      UNION ALL SELECT 'pg_namespace'::regclass::oid, unnest($2::oid[]), 0) AS roots
    UNION
    SELECT next.* FROM dependents o, LATERAL (
      SELECT classid, objid, objsubid FROM pg_depend WHERE refclassid = o.catalog AND refobjid = o.oid
      UNION ALL SELECT refclassid, refobjid, 0 FROM pg_depend
        WHERE classid = o.catalog AND objid = o.oid AND deptype = 'i' AND classid = 'pg_rewrite'::regclass) AS next
    WHERE o.sub = 0
  ), whole AS (
    SELECT catalog, oid FROM dependents WHERE sub = 0
  ), needs (catalog, oid, is_dependent) AS (
    SELECT catalog, oid, true FROM whole
    UNION
    SELECT next.*, false FROM needs o, LATERAL (
      SELECT refclassid, refobjid FROM pg_depend WHERE classid = o.catalog AND objid = o.oid
        AND (refobjid >= ${FIRST_USER_OID} OR refclassid = 'pg_namespace'::regclass AND refobjid = ${PUBLIC_SCHEMA})
      UNION ALL SELECT classid, objid FROM pg_depend WHERE refclassid = o.catalog AND refobjid = o.oid AND deptype = 'i') AS next
    WHERE o.is_dependent OR NOT ${IS_NEIGHBOUR}
  ), related AS (
    SELECT catalog, oid, 0 AS sub,
      CASE WHEN bool_or(is_dependent) THEN 'dependent' WHEN ${IS_NEIGHBOUR} THEN 'neighbour' ELSE 'need' END AS role
    FROM needs o GROUP BY catalog, oid
    UNION ALL
    SELECT catalog, oid, sub, 'column' FROM dependents WHERE sub <> 0 AND (catalog, oid) NOT IN (TABLE whole)
  )
  SELECT ${namedColumns('o.catalog', 'o.oid', 'o.sub')}, role, r.relkind, r.relispopulated AS "isPopulated",
    o.sub = 0 AND EXISTS (SELECT FROM pg_depend WHERE classid = o.catalog AND objid = o.oid AND objsubid = 0 AND deptype IN ('i', 'P', 'e'))
      OR o.catalog IN ('pg_attrdef'::regclass, 'pg_amop'::regclass, 'pg_amproc'::regclass)
      OR coalesce(r.relnamespace = 'pg_toast'::regnamespace, false)
      OR coalesce(NOT c.conislocal OR c.contypid <> 0 OR c.contype = 'n' AND c.convalidated, false) AS "isImplied",
    coalesce(coalesce(c.conrelid, i.indrelid) = ANY ($1), false) AS "isOfTable",
    ${callsOwnCode('o.catalog', 'o.oid')} OR ${callsOwnCode(`'pg_class'::regclass`, 'c.conindid')} AS "callsOwnCode",
    coalesce(c.contype = 'f' AND c.convalidated AND (SELECT relkind = 'r' FROM pg_class WHERE oid = c.conrelid)
      AND (SELECT relkind = 'r' FROM pg_class WHERE oid = c.confrelid), false) AS "isProvenLater",
    CASE WHEN c.conrelid <> 0 THEN json_build_object('table', c.conrelid::regclass::text, 'name', quote_ident(c.conname)) END AS constraint
  FROM related o
    LEFT JOIN pg_class r ON o.catalog = 'pg_class'::regclass AND r.oid = o.oid
    LEFT JOIN pg_index i ON i.indexrelid = r.oid
    LEFT JOIN pg_constraint c ON o.catalog = 'pg_constraint'::regclass AND c.oid = o.oid
  WHERE i.indisvalid IS NOT false OR r.relkind = 'I'
  ORDER BY o.oid, o.sub`;

/** All that goes with the chosen tables and schemas, as the server's own record of dependencies has it. */
export function relatedObjects(
  source: EncodedSession,
  { tables, schemas }: ChosenTables,
): Promise<RelatedObject[]> {
  return source.query(RELATED, [[...tables.keys()], schemas]);
}
