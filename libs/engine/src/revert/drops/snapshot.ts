import { PG_ATTRDEF, PG_CLASS, PG_NAMESPACE } from '#postgres/catalogs/system-rows';
import type { DumpEntry } from '#postgres/dump/dump-entry';
import { dumpSchema, type DumpSource } from '#postgres/dump/dump-schema';
import type { PgDump } from '#postgres/dump/find-pg-dump';

import { ObjectList } from './object-list.js';
import { readParts, readShapes, type ColumnId, type TablePart } from './table-parts.js';

const PG_CONSTRAINT = 2606;

/** All definitions of a database at one moment. */
export interface Snapshot {
  readonly entries: readonly DumpEntry[];
  readonly objects: ObjectList;
  readonly parts: readonly TablePart[];
  readonly shapes: ReadonlyMap<number, string>;
  /** pg_dump takes the schema public for granted, so these statements make it. */
  readonly publicSchema: PublicSchema | undefined;
}

export interface PublicSchema {
  readonly key: string;
  readonly owner: string;
  readonly sql: Buffer;
}

/** The first REVOKE takes away what default privileges have given. */
const PUBLIC = `
  SELECT concat(n.tableoid, ':', n.oid) AS key, pg_get_userbyid(nspowner) AS owner, convert_to(concat(
    format('CREATE SCHEMA %I AUTHORIZATION %s;', nspname, nspowner::regrole),
    format('DO %L;', format($do$DECLARE taker text; BEGIN
      FOR taker IN SELECT DISTINCT coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC') FROM pg_namespace, aclexplode(nspacl) WHERE nspname = %L LOOP
        EXECUTE concat(%L, taker);
      END LOOP; END$do$, nspname, format('REVOKE ALL ON SCHEMA %I FROM ', nspname))),
    (SELECT string_agg(format('GRANT %s ON SCHEMA %I TO %s%s;', privilege_type, nspname,
       coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC'), CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END), '')
     FROM aclexplode(coalesce(nspacl, acldefault('n', nspowner)))),
    format('COMMENT ON SCHEMA %I IS %L;', nspname, obj_description(n.oid, 'pg_namespace'))), getdatabaseencoding()) AS sql
  FROM pg_namespace n WHERE nspname = 'public'`;

export async function takeSnapshot(
  program: PgDump,
  source: DumpSource,
  droppedColumns: readonly ColumnId[],
  signal: AbortSignal,
): Promise<Snapshot> {
  const { session } = source;
  const entries = await dumpSchema(program, source, signal);
  const catalogs = [
    PG_CLASS,
    PG_NAMESPACE,
    PG_ATTRDEF,
    PG_CONSTRAINT,
    ...entries.map(({ catalog }) => catalog),
  ];
  return {
    entries,
    objects: await ObjectList.read(session, new Set(catalogs)),
    parts: await readParts(session),
    shapes: await readShapes(session, droppedColumns),
    publicSchema: (await session.query<PublicSchema>(PUBLIC))[0],
  };
}
