import { PgmusterError, explain, hasCode, messageOf } from '#common/errors';
import { sqlstateOf } from '#postgres/client/sqlstate';

import { keyOf, missingIn, type NamedObject } from './catalog-objects.js';
import type { ChosenTables } from './choose-tables.js';
import { describeTables, type Description, type Scratch } from './describe-tables.js';
import { EncodedSession, type Encoded } from './encoded-session.js';
import {
  additions,
  emptyRelations,
  partKey,
  partName,
  unmadeObjects,
  type Outcome,
} from './finishing-steps.js';
import { moveLargeObjects } from './large-objects.js';
import { completeTables, makeTables } from './make-tables.js';
import { checkSteps, moveSteps, schemaSteps, tidySteps, type Staging } from './moving-steps.js';
import type { RescuedTable } from './rescue-request.js';
import { copyRows, describeCopies } from './row-copies.js';
import { openTables, showIndexes } from './scratch-database.js';
import type { Sink } from './sink.js';

export interface MovedTables {
  readonly tables: RescuedTable[];
  readonly leftOut: readonly string[];
  readonly sharedSequences: readonly string[];
  readonly largeObjects: number;
  readonly script: { readonly path: string; readonly adds: readonly string[] } | undefined;
  /** The tables whose old names the running database has given to others, or never taken from them. */
  readonly taken: readonly string[];
}

/** Makes the tables of a scratch server anew in the sink, with their rows, and commits. */
export async function moveTables(
  scratch: Scratch,
  chosen: ChosenTables,
  sink: Sink,
): Promise<MovedTables> {
  const { source } = scratch;
  const oids = [...chosen.tables.keys()];
  const live = sink.live && {
    schema: sink.live.schema,
    database: new EncodedSession(sink.live.session, source.encoding),
  };
  await openTables(source.session, chosen);
  const description = await describeTables(scratch, live, chosen);
  const { original } = description;
  const isMissing = await missingFrom(live?.database, description);

  await showIndexes(source.session, oids, false);
  await sink.begin(source.encoding);
  await makeTables(description, sink);
  const tables: RescuedTable[] = [];
  for (const copy of await describeCopies(source, oids)) {
    const table = chosen.tables.get(copy.oid)!;
    const rows = await copyRows(source, copy, sink).catch((error: unknown) => {
      throw asRescueFailure(error, `the rows of ${table} could not be moved`);
    });
    tables.push({ table, as: source.shown(copy.table), rows });
  }
  const outcome = await completeTables(description, sink);
  const largeObjects = await moveLargeObjects(source, oids, sink);

  const staging = live && (await stagingIn(live.database, live.schema, description));
  const added = additions(original, outcome, live !== undefined);
  const path = await sink.commit({
    steps: [
      ...(staging ? checkSteps(original, staging) : []),
      ...schemaSteps(
        original,
        staging,
        description.staged.extensions.map(({ schema }) => schema),
      ),
      ...(staging ? moveSteps(original, staging) : []),
      ...added.steps,
      ...(staging ? tidySteps(original, staging) : []),
    ],
    later: [added.proofs, ...largeObjects.steps.map((step) => [step])],
  });

  const shown = (texts: readonly Encoded[]): string[] => texts.map((text) => source.shown(text));
  const adds = [...added.objects.filter(isMissing).map(({ what }) => what), ...added.others];
  return {
    tables,
    leftOut: shown([...leftOutOf(description, outcome, isMissing), ...largeObjects.leftOut]),
    sharedSequences: shown(original.shared.map(({ name }) => name)),
    largeObjects: largeObjects.count,
    script: path === undefined ? undefined : { path, adds: shown(adds) },
    taken: original.carried
      .filter((object) => object.role === 'table' && !isMissing(object))
      .map(({ oid }) => chosen.tables.get(oid)!),
  };
}

/**
 * Says of an object whether the rescued tables must do without it, unless something makes it. What
 * hangs on a table counts as missing even if the running database has it, since it hangs on another table there.
 */
async function missingFrom(
  live: EncodedSession | undefined,
  { original }: Description,
): Promise<(object: NamedObject) => boolean> {
  const doubtful = [
    ...original.carried.filter(({ role }) => role === 'table'),
    ...original.related.filter(
      ({ role, isImplied }) => !isImplied && (role === 'need' || role === 'column'),
    ),
  ];
  const missing = new Set(live ? await missingIn(live, doubtful) : doubtful);
  const there = new Set(doubtful.filter((object) => !missing.has(object)).map(({ what }) => what));
  return ({ what }) => !there.has(what);
}

function leftOutOf(
  { original, staged, leftOut }: Description,
  outcome: Outcome,
  isMissing: (object: NamedObject) => boolean,
): Encoded[] {
  return [
    ...leftOut,
    ...staged.looseParts
      .filter((part) => outcome.refused.has(partKey(part)))
      .map((part) => `${partName(part)}, which the rows now fail`),
    ...[
      ...unmadeObjects(original, outcome),
      ...original.related.filter(({ role }) => role === 'column'),
    ]
      .filter(isMissing)
      .map(({ what }) => what),
    ...emptyRelations(original)
      .filter(isMissing)
      .map(({ what, relkind }) => `the ${relkind === 'S' ? 'value' : 'rows'} of ${what}`),
    ...original.carried.flatMap(({ role, stays, what }, i) =>
      role === 'free' && stays
        ? `the name of ${what}, which has changed since; the old one stays ${staged.objects[i]!.identity}`
        : [],
    ),
  ];
}

async function stagingIn(
  live: EncodedSession,
  schema: string,
  { original, staged }: Description,
): Promise<Staging> {
  const { name, address } = await live.one<{ name: Encoded; address: Encoded }>(
    `SELECT quote_ident($1) AS name, format('%L, %L, %L', 'schema', ARRAY[$1], '{}') AS address`,
    [schema],
  );
  const rows = await live.query<{ name: Encoded; oid: number }>(
    `SELECT oid::regclass::text AS name, oid::int8 FROM pg_class WHERE relnamespace = quote_ident($1)::regnamespace`,
    [schema],
  );
  const oids = new Map(rows.map((row) => [row.name, row.oid]));
  const tableOids = new Map(
    staged.objects
      .filter((_, i) => original.carried[i]!.role === 'table')
      .map((table) => [keyOf(table), oids.get(table.identity)!]),
  );
  return { name, address, objects: staged.objects, tableOids };
}

export function asRescueFailure(
  error: unknown,
  what = 'the tables could not be made',
): PgmusterError {
  const explained = explain(error);
  if (!hasCode(explained, 'QUERY_FAILED', 'SESSION_LOST', 'INTERNAL_ERROR')) return explained;
  // The server's message about a value quotes it, and errors travel to the API.
  const sqlstate = sqlstateOf(error);
  const reason = String(sqlstate).startsWith('22')
    ? 'the server refused a value, which its log shows'
    : messageOf(error);
  return new PgmusterError('RESCUE_FAILED', `${what}: ${reason}`, {
    facts: { sqlstate },
    hint: 'No table was made. If the database lacks what that names, add it and try again. "pgmuster restore --only-database" gives the whole database.',
    cause: error,
  });
}
