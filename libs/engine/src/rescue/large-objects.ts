import { quoteText } from '#postgres/catalogs/identifiers';
import { PAGE_SIZE } from '#postgres/cluster/data-directory';
import type { Session } from '#postgres/client/session';

import type { Encoded, EncodedSession } from './encoded-session.js';
import type { Step } from './finishing-script.js';
import { ownershipOf, roleName } from './privileges.js';
import { copyRows } from './row-copies.js';
import type { Sink } from './sink.js';

/** Changing an object's owner locks it, and a transaction has room for only so many locks. */
const OWNERS_PER_TRANSACTION = 500;
const MAX_NAMED = 10;

/** A query for each column whose type is oid, or a domain or an array of that. */
const POINTERS = `
  WITH RECURSIVE types (oid, is_array) AS (
    SELECT 'oid'::regtype::oid, false UNION
    SELECT t.oid, is_array OR t.typbasetype = 0 FROM types JOIN pg_type t ON t.typbasetype = types.oid OR t.typelem = types.oid AND NOT is_array)
  SELECT format(CASE WHEN is_array THEN 'SELECT unnest(%I)::oid FROM ONLY %s' ELSE 'SELECT %I::oid FROM ONLY %s' END, attname, attrelid::regclass) AS query
  FROM pg_attribute JOIN types ON oid = atttypid WHERE attrelid = ANY ($1) AND attnum > 0 AND NOT attisdropped`;

const CONTENTS = `
  SELECT oid, (SELECT sum(hashtextextended(pageno || encode(sha256(data), 'hex'), 0))::text FROM pg_largeobject WHERE loid = oid) AS digest
  FROM pg_largeobject_metadata WHERE oid = ANY ($1)`;

const LOAD = `
  DECLARE kept bigint; statement text;
  BEGIN
    WITH there AS (DELETE FROM pg_temp.pgmuster_pages WHERE object IN (SELECT oid FROM pg_largeobject_metadata) RETURNING object)
    SELECT count(DISTINCT object) INTO kept FROM there;
    IF kept > 0 THEN RAISE WARNING '% large object(s) exist already, and are left as they are', kept; END IF;
    PERFORM lo_create(object) FROM (SELECT DISTINCT object FROM pg_temp.pgmuster_pages) AS objects;
    PERFORM lo_put(object, page * ${PAGE_SIZE / 4}, data) FROM pg_temp.pgmuster_pages WHERE data IS NOT NULL;
    FOR statement IN SELECT DISTINCT format('REVOKE ALL ON LARGE OBJECT %s FROM %s', oid, ${roleName('grantee')})
      FROM pg_largeobject_metadata, aclexplode(lomacl) WHERE oid IN (SELECT object FROM pg_temp.pgmuster_pages) AND grantee <> lomowner
    LOOP
      EXECUTE statement;
    END LOOP;
  END`;

export interface MovedObjects {
  readonly count: number;
  /** Each gives some of them their owners and grants, and needs a transaction of its own. */
  readonly steps: readonly Step[];
  readonly leftOut: readonly Encoded[];
}

/** Brings the large objects that the tables' rows point at, under their old OIDs. One that still exists is left alone. */
export async function moveLargeObjects(
  source: EncodedSession,
  tables: readonly number[],
  sink: Sink,
): Promise<MovedObjects> {
  const wanted = await pointedAt(source, tables);
  const { kept, leftOut } =
    sink.live && wanted.length > 0
      ? await compareWith(sink.live.session, source.session, wanted)
      : { kept: new Set<number>(), leftOut: [] };
  const missing = wanted.filter((oid) => !kept.has(oid));
  if (missing.length === 0) return { count: 0, steps: [], leftOut };

  await sink.run(
    'CREATE TEMP TABLE pgmuster_pages (object oid, page int8, data bytea) ON COMMIT DROP',
  );
  const from = `SELECT oid, pageno, data FROM unnest('{${missing.join(',')}}'::oid[]) AS oid LEFT JOIN pg_largeobject ON loid = oid`;
  await copyRows(source, { from, to: 'pg_temp.pgmuster_pages' }, sink);
  await sink.run(`DO ${quoteText(LOAD)}`);

  const steps: Step[] = [];
  for (let at = 0; at < missing.length; at += OWNERS_PER_TRANSACTION) {
    steps.push(await ownersStep(source, missing.slice(at, at + OWNERS_PER_TRANSACTION)));
  }
  return { count: missing.length, steps, leftOut };
}

async function pointedAt(source: EncodedSession, tables: readonly number[]): Promise<number[]> {
  const found = new Set<number>();
  for (const { query } of await source.query<{ query: Encoded }>(POINTERS, [tables])) {
    const objects = await source.query<{ oid: number }>(
      `SELECT oid::int8 FROM pg_largeobject_metadata WHERE oid IN (${query})`,
    );
    for (const { oid } of objects) found.add(oid);
  }
  return [...found].sort((a, b) => a - b);
}

/** Which objects the running database still has, and what is to be said of their contents. */
async function compareWith(
  live: Session,
  source: Session,
  wanted: readonly number[],
): Promise<{ kept: Set<number>; leftOut: string[] }> {
  const there = await live.query<{ oid: number }>(
    'SELECT oid FROM pg_largeobject_metadata WHERE oid = ANY ($1)',
    [wanted],
  );
  const kept = new Set(there.map(({ oid }) => oid));
  if (kept.size === 0) return { kept, leftOut: [] };

  const mayRead = await live.query(`SELECT WHERE has_table_privilege('pg_largeobject', 'SELECT')`);
  if (mayRead.length === 0) {
    const what = `the old contents of ${kept.size} large object(s) that still exist, and that only a superuser can compare`;
    return { kept, leftOut: [what] };
  }

  const [old, now] = await Promise.all(
    [source, live].map(async (session) => {
      const rows = await session.query<{ oid: number; digest: string | null }>(CONTENTS, [
        [...kept],
      ]);
      return new Map(rows.map(({ oid, digest }) => [oid, digest]));
    }),
  );
  const changed = [...kept].filter((oid) => old!.get(oid) !== now!.get(oid));
  const named = `${changed.slice(0, MAX_NAMED).join(', ')}${changed.length > MAX_NAMED ? ', ...' : ''}`;
  const what = `the old contents of ${changed.length} large object(s) that have changed since: ${named}`;
  return { kept, leftOut: changed.length > 0 ? [what] : [] };
}

/** An object that is not the running role's own is not one that the rescue has made, or has its owner already. */
async function ownersStep(source: EncodedSession, oids: readonly number[]): Promise<Step> {
  const objects = await source.query<{ oid: number; statements: Encoded }>(
    `SELECT oid::int8, ${ownershipOf('pg_largeobject', `'LARGE OBJECT ' || o.oid`, 'lomowner', 'lomacl')} AS statements
     FROM pg_largeobject_metadata o WHERE oid = ANY ($1) ORDER BY oid`,
    [oids],
  );
  const lines = objects.map(
    ({ oid, statements }) =>
      `IF pg_temp.owns_large_object(${oid}) THEN EXECUTE ${quoteText(statements)}; END IF;`,
  );
  return {
    what: `the owners of the large objects ${oids[0]} to ${oids.at(-1)}`,
    sql: `DO ${quoteText(`BEGIN\n${lines.join('\n')}\nEND`)}`,
  };
}
