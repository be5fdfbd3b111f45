import { hasCode } from '#common/errors';
import type { Log } from '#common/log';
import { PG_CLASS } from '#postgres/catalogs/system-rows';
import type { DumpEntry } from '#postgres/dump/dump-entry';

import { chooseCarried, type CarriedObject } from './carried-objects.js';
import { PG_TYPE, oidsIn, placeObjects, type PlacedObject } from './catalog-objects.js';
import type { ChosenTables } from './choose-tables.js';
import { DumpedDefinitions } from './dumped-definitions.js';
import type { Encoded, EncodedSession } from './encoded-session.js';
import { flattenUnsafeColumns } from './generated-columns.js';
import {
  describeLooseParts,
  describePlacements,
  takeOutLooseParts,
  type LoosePart,
} from './loose-parts.js';
import { describeSchemas, type Original } from './original.js';
import { relatedObjects } from './related-objects.js';
import { hideRelationsBut, moveToSchema } from './scratch-database.js';
import { describeSequences, type Sequence } from './sequences.js';
import { scriptTables, unscriptedProperties, type TableScript } from './table-script.js';
import { usedTypes, type UsedType } from './used-types.js';

/** The database of a scratch server. */
export interface Scratch {
  readonly source: EncodedSession;
  /** Runs pg_dump on it. Unset where the host has none. */
  readonly dump: (() => Promise<DumpEntry[]>) | undefined;
  readonly log: Log;
}

/** The carried objects under the names that they are first made with. In a file, those are their old ones. */
export interface Staged extends TableScript {
  /** In the order of `Original.carried`. */
  readonly objects: readonly PlacedObject[];
  readonly extensions: ReadonlyArray<NonNullable<UsedType['extension']>>;
  readonly sequences: readonly Sequence[];
  readonly looseParts: readonly LoosePart[];
  /** The tables that have row-level security. */
  readonly secured: readonly Encoded[];
}

export interface Description {
  readonly original: Original;
  readonly staged: Staged;
  /** The properties of the carried objects that neither has. */
  readonly leftOut: readonly Encoded[];
}

/**
 * Has the scratch server describe the tables twice: whole and under their old names, for the
 * finishing script, and then bare and under their new names. That leaves its catalogs changed.
 */
export async function describeTables(
  scratch: Scratch,
  live: { readonly schema: string; readonly database: EncodedSession } | undefined,
  chosen: ChosenTables,
): Promise<Description> {
  const { source } = scratch;
  const tables = [...chosen.tables.keys()];
  const { carried, shared } = await chooseCarried(source, live?.database, chosen);
  if (live) {
    await moveToSchema(
      source.session,
      live.schema,
      carried.filter(({ stays }) => stays),
    );
  }

  const related = await relatedObjects(source, chosen);
  const holders = { tables, types: oidsIn(carried, PG_TYPE), related };
  await using _hidden =
    scratch.dump && (await hideRelationsBut(source.session, oidsIn(related, PG_CLASS)));
  const original = {
    carried,
    shared,
    related,
    schemas: await describeSchemas(source, related),
    looseParts: await describeLooseParts(source, holders),
    placements: await describePlacements(source, tables),
    dump: await dumpIfPossible(scratch, carried),
  };
  const leftOut = original.dump ? [] : await unscriptedProperties(source, carried);

  if (live) await moveToSchema(source.session, live.schema, carried);
  const looseParts = await describeLooseParts(source, holders);
  await takeOutLooseParts(source, holders);
  leftOut.push(...(await flattenUnsafeColumns(source, live?.database, tables)));
  const script = original.dump
    ? new DumpedDefinitions(await scratch.dump!()).scriptTables(carried, related)
    : await scriptTables(source, tables, carried);
  const secured = await source.query<{ name: Encoded }>(
    'SELECT oid::regclass::text AS name FROM pg_class WHERE oid = ANY ($1) AND relrowsecurity',
    [tables],
  );
  const staged = {
    ...script,
    objects: await placeObjects(source, carried),
    extensions: (await usedTypes(source, tables)).flatMap(({ extension }) => extension ?? []),
    sequences: await describeSequences(source, oidsIn(carried, PG_CLASS), tables),
    looseParts,
    secured: secured.map(({ name }) => name),
  };
  return { original, staged, leftOut };
}

/** The rows matter most, so a pg_dump that fails is treated like none. */
async function dumpIfPossible(
  { dump, log }: Scratch,
  carried: readonly CarriedObject[],
): Promise<DumpedDefinitions | undefined> {
  let problem = "this host has no pg_dump of the cluster's version";
  try {
    const definitions = dump && new DumpedDefinitions(await dump());
    if (definitions?.describesAll(carried)) return definitions;
    if (definitions) problem = 'pg_dump passes over one of the tables or their types';
  } catch (error) {
    if (!hasCode(error, 'QUERY_FAILED')) throw error;
    problem = error.message;
  }
  log('warning', `${problem}, so the tables come back without what is named as left out`);
  return undefined;
}
