import { PgmusterError, hasCode } from '#common/errors';
import { quoteText } from '#postgres/catalogs/identifiers';
import type { Session } from '#postgres/client/session';

import type { ChosenTables } from './choose-tables.js';
import type { UsedType } from './used-types.js';

/** PostgreSQL keeps this OID free for patches in the making. */
const NEW_SCHEMA_OID = 9999;
const UNIQUE_VIOLATION = '23505';

/** Under these, a value's text reads back as the same value. */
export const EXACT_TEXT = {
  DateStyle: 'ISO, YMD',
  IntervalStyle: 'postgres',
  extra_float_digits: '3',
  bytea_output: 'hex',
  lc_monetary: 'C',
  xmloption: 'content',
  array_nulls: 'on',
  standard_conforming_strings: 'on',
  search_path: '',
};

/**
 * Makes the chosen tables readable in a scratch server, and proves that the files which the server
 * reads them from are among those that were restored and replayed.
 */
export async function openTables(session: Session, chosen: ChosenTables): Promise<void> {
  await session.set(EXACT_TEXT);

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

  // Their indexes were not restored, and the planner would open them.
  await session.query('UPDATE pg_class SET relhasindex = false WHERE oid = ANY ($1)', [tables]);
}

/**
 * Moves relations, types and collations into a schema of their own, so that the server describes them as they are
 * to be made. It edits the catalogs, since ALTER would refuse some, and fire event triggers.
 */
export async function moveToSchema(
  session: Session,
  schema: string,
  relations: readonly number[],
  types: readonly UsedType[],
  collations: readonly number[],
): Promise<void> {
  await session.query(`UPDATE pg_namespace SET nspname = 'pgmuster_' || oid WHERE nspname = $1`, [
    schema,
  ]);
  await session.query(
    'INSERT INTO pg_namespace (oid, nspname, nspowner) SELECT $1, $2, oid FROM pg_roles WHERE rolname = current_user',
    [NEW_SCHEMA_OID, schema],
  );

  const moved = types.flatMap(({ oid, companions }) => [oid, ...companions]);
  try {
    await session.query('UPDATE pg_collation SET collnamespace = $1 WHERE oid = ANY ($2)', [
      NEW_SCHEMA_OID,
      collations,
    ]);
    await session.query('UPDATE pg_class SET relnamespace = $1 WHERE oid = ANY ($2)', [
      NEW_SCHEMA_OID,
      relations,
    ]);
    await session.query(
      'UPDATE pg_type SET typnamespace = $1 WHERE oid = ANY ($2) OR typrelid = ANY ($3)',
      [NEW_SCHEMA_OID, moved, relations],
    );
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
