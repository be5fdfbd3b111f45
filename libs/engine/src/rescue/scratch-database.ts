import { PgmusterError, hasCode } from '#common/errors';
import { quoteText } from '#postgres/catalogs/identifiers';
import { FIRST_USER_OID, PG_CLASS } from '#postgres/catalogs/system-rows';
import { EXACT_TEXT } from '#postgres/client/exact-text';
import type { Session } from '#postgres/client/session';

import { PG_COLLATION, PG_PROC, PG_TYPE, oidsIn, type ObjectId } from './catalog-objects.js';
import type { ChosenTables } from './choose-tables.js';

/** PostgreSQL keeps this OID free for patches in the making. */
const NEW_SCHEMA_OID = 9999;
const UNIQUE_VIOLATION = '23505';

/**
 * Frees the chosen tables of a scratch server from locks, and proves that the files which the server
 * reads them from are among those that were restored and replayed.
 */
export async function openTables(session: Session, chosen: ChosenTables): Promise<void> {
  await session.set({ ...EXACT_TEXT, lc_messages: 'C', quote_all_identifiers: 'off' });

  // One that was prepared at the target has not committed, and holds its locks.
  const prepared = await session.query<{ gid: string }>(
    'SELECT gid FROM pg_prepared_xacts WHERE database = current_database()',
  );
  for (const { gid } of prepared) await session.query(`ROLLBACK PREPARED ${quoteText(gid)}`);

  const tables = [...chosen.tables.keys()];
  const files = await session.query<{ name: string; filenode: number | null; found: boolean }>(
    `WITH own AS (SELECT unnest($1::oid[]) AS oid UNION SELECT inhrelid FROM pg_inherits WHERE inhparent = ANY ($1)),
       toast AS (SELECT reltoastrelid AS oid FROM own JOIN pg_class USING (oid) WHERE reltoastrelid <> 0)
     SELECT oid::regclass::text AS name, pg_relation_filenode(oid) AS filenode, c.oid IS NOT NULL AS found
     FROM (TABLE own UNION TABLE toast UNION SELECT indexrelid FROM pg_index JOIN toast ON oid = indrelid AND indisvalid) AS parts
       LEFT JOIN pg_class c USING (oid)`,
    [[...tables, ...chosen.sequences]],
  );
  const stray = files.find(
    ({ filenode, found }) =>
      !found || (filenode !== null && !chosen.selection.filenodes!.has(filenode)),
  );
  if (stray) {
    throw new PgmusterError(
      'RESCUE_FAILED',
      `${stray.name} is not in the files that were restored for it`,
      {
        facts: { relation: stray.name, filenode: stray.filenode },
        hint: 'Nothing was written. Use "pgmuster restore --only-database" with the same target, and report this.',
      },
    );
  }
}

/** The tables' indexes were not restored, and the planner would open them. But pg_dump must see them. */
export async function showIndexes(
  session: Session,
  tables: readonly number[],
  areShown: boolean,
): Promise<void> {
  await session.query(
    'UPDATE pg_class SET relhasindex = $2 AND EXISTS (SELECT FROM pg_index WHERE indrelid = oid) WHERE oid = ANY ($1)',
    [tables, areShown],
  );
}

/**
 * Takes all other relations out of pg_dump's sight until it is disposed of, by filing them under
 * pg_toast. Else pg_dump would lock and describe each table of the database.
 */
export async function hideRelationsBut(
  session: Session,
  kept: readonly number[],
): Promise<AsyncDisposable> {
  const hidden = await session.query<{ oid: number; name: Buffer; schema: number }>(
    `UPDATE pg_class c SET relname = c.oid::text, relnamespace = 'pg_toast'::regnamespace FROM pg_class was
     WHERE was.oid = c.oid AND c.oid >= ${FIRST_USER_OID} AND c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S') AND c.oid <> ALL ($1)
     RETURNING c.oid, convert_to(was.relname::text, getdatabaseencoding()) AS name, was.relnamespace AS schema`,
    [kept],
  );
  return {
    // A value of type regclass is read as a name.
    async [Symbol.asyncDispose]() {
      await session.query(
        `UPDATE pg_class c SET relname = convert_from(name, getdatabaseencoding()), relnamespace = schema
         FROM unnest($1::oid[], $2::bytea[], $3::oid[]) AS was (oid, name, schema) WHERE was.oid = c.oid`,
        [
          hidden.map(({ oid }) => oid),
          hidden.map(({ name }) => name),
          hidden.map(({ schema }) => schema),
        ],
      );
    },
  };
}

/**
 * Moves objects into the rescue's schema, so that the server describes them as they are to be
 * made. It edits the catalogs, since ALTER would refuse some, and fire event triggers.
 */
export async function moveToSchema(
  session: Session,
  schema: string,
  objects: readonly ObjectId[],
): Promise<void> {
  await session.query(
    `INSERT INTO pg_namespace (oid, nspname, nspowner) SELECT $1, $2, oid FROM pg_roles
     WHERE rolname = current_user AND NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = $2)`,
    [NEW_SCHEMA_OID, schema],
  );
  const move = async (
    table: string,
    column: string,
    catalog: number,
    where: string,
  ): Promise<void> => {
    await session.query(
      `UPDATE ${table} SET ${column} = (SELECT oid FROM pg_namespace WHERE nspname = $1) WHERE ${where}`,
      [schema, oidsIn(objects, catalog)],
    );
  };

  try {
    await move('pg_collation', 'collnamespace', PG_COLLATION, 'oid = ANY ($2)');
    await move('pg_proc', 'pronamespace', PG_PROC, 'oid = ANY ($2)');
    await move('pg_class', 'relnamespace', PG_CLASS, 'oid = ANY ($2)');
    await move('pg_type', 'typnamespace', PG_CLASS, 'typrelid = ANY ($2)');
    await move('pg_type', 'typnamespace', PG_TYPE, 'oid = ANY ($2)');
  } catch (error) {
    if (!hasCode(error, 'QUERY_FAILED') || error.facts.sqlstate !== UNIQUE_VIOLATION) throw error;
    throw new PgmusterError(
      'RESCUE_FAILED',
      'two of the tables, sequences or types have one name, and one schema cannot hold both',
      {
        facts: { schema },
        hint: 'Nothing was written. Rescue them into a schema each, or into a file with -o.',
      },
    );
  }
}
