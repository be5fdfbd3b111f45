import { FIRST_USER_OID } from '#postgres/catalogs/system-rows';

import type { Encoded, EncodedSession } from './encoded-session.js';

export const PG_TYPE = 1247;
export const PG_PROC = 1255;
export const PG_CONSTRAINT = 2606;
export const PG_COLLATION = 3456;

/** An object of the scratch database: the OID of its catalog, and its own. */
export interface ObjectId {
  readonly catalog: number;
  readonly oid: number;
}

/** The same for a dump's entry and for a catalog's row, whatever the object is called. */
export function keyOf({ catalog, oid }: ObjectId): string {
  return `${catalog}/${oid}`;
}

/** After pg_upgrade, objects of different catalogs often have the same OID. */
export function oidsIn(objects: readonly ObjectId[], catalog: number): number[] {
  return objects.filter((object) => object.catalog === catalog).map(({ oid }) => oid);
}

/** An object, under the name that it has when it is described. */
export interface NamedObject extends ObjectId {
  /** Such as "trigger audit on table public.orders". */
  readonly what: Encoded;
  /** The three arguments of pg_get_object_address, by which another database finds it. */
  readonly address: Encoded;
}

/** The SQL for the columns of a `NamedObject`. */
export function namedColumns(catalog: string, oid: string, column = '0'): string {
  return `${catalog}::oid::int8 AS catalog, ${oid}::int8 AS oid, pg_describe_object(${catalog}, ${oid}, ${column}) AS what,
    (SELECT format('%L, %L, %L', type, object_names, object_args)
     FROM pg_identify_object_as_address(${catalog}, ${oid}, ${column})) AS address`;
}

/** The SQL for whether an object belongs to an extension. */
export function isOfExtension(catalog: string, oid: string): string {
  return `EXISTS (SELECT FROM pg_depend e WHERE e.classid = ${catalog} AND e.objid = ${oid} AND e.deptype = 'e')`;
}

/**
 * The SQL for whether an object calls a function or an operator that a user wrote. A rescue runs no
 * such code, since it may read what is not back yet, and would have the rights of the rescue's role.
 */
export function callsOwnCode(catalog: string, oid: string): string {
  return `EXISTS (SELECT FROM pg_depend p WHERE p.classid = ${catalog} AND p.objid = ${oid} AND p.refobjid >= ${FIRST_USER_OID}
    AND p.refclassid IN ('pg_proc'::regclass, 'pg_operator'::regclass, 'pg_opclass'::regclass)
    AND NOT ${isOfExtension('p.refclassid', 'p.refobjid')}
    AND NOT EXISTS (SELECT FROM pg_depend i WHERE i.classid = p.refclassid AND i.objid = p.refobjid AND i.deptype = 'i'))`;
}

export interface PlacedObject extends NamedObject {
  /** The word for it in ALTER. */
  readonly kind: string;
  /** Its name in ALTER. */
  readonly identity: Encoded;
  readonly schema: Encoded;
}

/** Names objects that lie in a schema, in the order given. */
export function placeObjects(
  source: EncodedSession,
  objects: readonly ObjectId[],
): Promise<PlacedObject[]> {
  return source.query(
    `SELECT ${namedColumns('o.catalog', 'o.oid')}, upper(type) AS kind, identity, schema
     FROM unnest($1::oid[], $2::oid[]) WITH ORDINALITY AS o (catalog, oid, n), pg_identify_object(o.catalog, o.oid, 0) ORDER BY n`,
    [objects.map(({ catalog }) => catalog), objects.map(({ oid }) => oid)],
  );
}

/** The errors of pg_get_object_address that mean "there is none". */
export const NOT_THERE =
  'undefined_object OR undefined_table OR undefined_column OR undefined_function OR invalid_schema_name OR wrong_object_type';

/** Those of `objects` that another database has nothing of that name for. */
export async function missingIn<Named extends NamedObject>(
  other: EncodedSession,
  objects: readonly Named[],
): Promise<Named[]> {
  if (objects.length === 0) return [];
  const lookUps = objects.map(({ address }) =>
    other.text(`SELECT pg_get_object_address(${address})`),
  );
  // A look-up locks what it finds. The error after it gives the lock back, and one that must wait has found something.
  const search = `DECLARE look_up text; answers text := '';
    BEGIN
      PERFORM set_config('lock_timeout', '50ms', true);
      FOREACH look_up IN ARRAY ARRAY[${lookUps.join(', ')}] LOOP
        BEGIN
          EXECUTE look_up;
          RAISE no_data_found;
        EXCEPTION
          WHEN no_data_found OR lock_not_available THEN answers := answers || 'y';
          WHEN ${NOT_THERE} OR insufficient_privilege THEN answers := answers || 'n';
        END;
      END LOOP;
      PERFORM set_config('pgmuster.answers', answers, true);
    END`;

  await other.session.begin();
  await other.session.query(`DO $$${search}$$`);
  const { answers } = await other.session.one<{ answers: string }>(
    `SELECT current_setting('pgmuster.answers') AS answers`,
  );
  await other.session.commit();
  return objects.filter((_, i) => answers[i] === 'n');
}
