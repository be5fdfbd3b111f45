import pg from 'pg';
import copyStreams from 'pg-copy-streams';

import { PgmusterError, explain, hasCode, messageOf } from '#common/errors';
import type { Session } from '#postgres/client/session';

import type { ChosenTables } from './choose-tables.js';
import type { RescuedTable } from './rescue-request.js';
import { moveToSchema, openTables } from './scratch-database.js';
import type { Sink } from './sink.js';
import { scriptTables, type RowCopy, type TableScript } from './table-script.js';
import { collationsMissingIn, usedCollations, type UsedCollation } from './used-collations.js';
import { typesMissingIn, usedTypes, type UsedType } from './used-types.js';

/** Describes the tables as they are to be made: for a running database, under their new names. */
async function scriptFor(
  { live }: Sink,
  source: Session,
  chosen: ChosenTables,
): Promise<TableScript> {
  const tables = [...chosen.tables.keys()];
  const { sequences } = chosen;
  const oidsOf = (objects: ReadonlyArray<{ oid: number }>): number[] =>
    objects.map(({ oid }) => oid);
  const describe = async (): Promise<{ types: UsedType[]; collations: UsedCollation[] }> => {
    const types = await usedTypes(source, tables);
    return { types, collations: await usedCollations(source, tables, oidsOf(types)) };
  };

  let { types, collations } = await describe();
  if (live) {
    // What is still as it was is shared, so that rows can be copied back without casts.
    types = await typesMissingIn(live.session, types);
    collations = await collationsMissingIn(live.session, collations);
    await moveToSchema(source, live.schema, [...tables, ...sequences], types, oidsOf(collations));
  }
  const made = new Set(oidsOf([...types, ...collations]));
  return scriptTables(source, { tables, sequences, ...(await describe()), made });
}

/** Makes the tables of a scratch server anew in the sink, with their rows, and commits. */
export async function moveTables(
  source: Session,
  chosen: ChosenTables,
  sink: Sink,
): Promise<{ tables: RescuedTable[]; leftOut: string[] }> {
  await openTables(source, chosen);
  const script = await scriptFor(sink, source, chosen);

  const { encoding } = await source.one<{ encoding: string }>(
    `SELECT current_setting('client_encoding') AS encoding`,
  );
  await sink.begin(encoding);
  for (const statement of script.before) await sink.run(statement);
  const rescued: RescuedTable[] = [];
  for (const copy of script.copies) {
    const table = chosen.tables.get(copy.oid)!;
    const rows = await copyRows(source, copy, sink).catch((error: unknown) => {
      throw asRescueFailure(error, `the rows of ${table} could not be moved`);
    });
    rescued.push({ table, as: copy.table, rows });
  }
  for (const statement of script.after) await sink.run(statement);
  const leftOut = [...script.leftOut];
  for (const extra of script.extras) if (!(await sink.attempt(extra))) leftOut.push(extra.what);
  for (const statement of script.last) await sink.run(statement);
  await sink.commit();
  return { tables: rescued, leftOut };
}

async function copyRows(
  source: Session,
  { table, read, write }: RowCopy,
  sink: Sink,
): Promise<number> {
  const rows = source.submit(copyStreams.to(read));
  const taken = await sink.copy(write, rows);
  // The count arrives after the last row, and so before the answer to a later query.
  await source.query('SELECT 1');
  if (taken === rows.rowCount) return taken;
  throw new Error(`${rows.rowCount} rows of ${table} were read, and ${taken} written`);
}

export function asRescueFailure(
  error: unknown,
  what = 'the tables could not be made',
): PgmusterError {
  const explained = explain(error);
  if (!hasCode(explained, 'QUERY_FAILED', 'SESSION_LOST', 'INTERNAL_ERROR')) return explained;
  // The server's message about a value quotes it, and errors travel to the API.
  const sqlstate = error instanceof pg.DatabaseError ? error.code : explained.facts.sqlstate;
  const reason = String(sqlstate).startsWith('22')
    ? 'the server refused a value, which its log shows'
    : messageOf(error);
  return new PgmusterError('RESCUE_FAILED', `${what}: ${reason}`, {
    facts: { sqlstate },
    hint: 'No table was made. If the database lacks what that names, add it and try again. "pgmuster restore --only-database" gives the whole database.',
    cause: error,
  });
}
