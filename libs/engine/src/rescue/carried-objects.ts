import { FIRST_USER_OID, PG_CLASS } from '#postgres/catalogs/system-rows';

import {
  PG_COLLATION,
  PG_PROC,
  PG_TYPE,
  isOfExtension,
  keyOf,
  missingIn,
  placeObjects,
  type ObjectId,
  type PlacedObject,
} from './catalog-objects.js';
import type { ChosenTables } from './choose-tables.js';
import type { EncodedSession } from './encoded-session.js';
import { describeSequences, sharedSequences, type Sequence } from './sequences.js';
import { collationsMissingIn, usedCollations } from './used-collations.js';
import { typesMissingIn, usedTypes } from './used-types.js';

/** What a rescue makes before the rows, under its name at the target: a table, or what one cannot be without. */
export interface CarriedObject extends PlacedObject {
  /**
   * - `table`: a rescued table.
   * - `owned`: a sequence that such a table owns, and so takes along wherever it goes.
   * - `free`: any other object. Where a file is loaded, there may be one of its name already.
   * - `generated`: a range's multirange or constructor, which the server makes with the range.
   */
  readonly role: 'table' | 'owned' | 'free' | 'generated';
  /** The running database has another of that name, so this one stays in the rescue's schema. */
  readonly stays: boolean;
}

/** The functions that a partition key or a type is defined by. */
const FUNCTIONS = `
  SELECT DISTINCT refobjid::int8 AS oid FROM pg_depend p
  WHERE refclassid = 'pg_proc'::regclass AND refobjid >= ${FIRST_USER_OID} AND objsubid = 0 AND NOT ${isOfExtension('p.refclassid', 'p.refobjid')}
    AND (classid = 'pg_class'::regclass AND objid = ANY ($1)
      OR classid = 'pg_type'::regclass AND objid IN (SELECT rngtypid FROM pg_range WHERE rngtypid = ANY ($2)))`;

const CONSTRUCTORS = `
  SELECT objid::int8 AS oid FROM pg_depend
  WHERE classid = 'pg_proc'::regclass AND refclassid = 'pg_type'::regclass AND refobjid = ANY ($1) AND deptype = 'i'`;

/**
 * Chooses what comes with the tables. What the running database still has as it was is shared
 * instead, so that rows can be copied back without casts, and no id is given out twice.
 */
export async function chooseCarried(
  source: EncodedSession,
  live: EncodedSession | undefined,
  chosen: ChosenTables,
): Promise<{ carried: CarriedObject[]; shared: Sequence[] }> {
  const tables = [...chosen.tables.keys()];
  const place = (
    catalog: number,
    objects: ReadonlyArray<{ oid: number }>,
  ): Promise<PlacedObject[]> =>
    placeObjects(
      source,
      objects.map(({ oid }): ObjectId => ({ catalog, oid })),
    );
  const oidsOf = (objects: ReadonlyArray<{ oid: number }>): number[] =>
    objects.map(({ oid }) => oid);

  const sequences = await describeSequences(source, chosen.sequences, tables);
  const shared = live ? await sharedSequences(source, live, sequences) : [];
  const own = sequences.filter(({ oid }) => !oidsOf(shared).includes(oid));

  const allTypes = await usedTypes(source, tables);
  const types = (live ? await typesMissingIn(live, allTypes) : allTypes).filter(
    ({ definition, extension, table }) => definition && !extension && !tables.includes(table),
  );
  const allCollations = await usedCollations(source, tables, oidsOf(allTypes));
  const collations = live ? await collationsMissingIn(live, allCollations) : allCollations;
  const allFunctions = await place(PG_PROC, await source.query(FUNCTIONS, [tables, oidsOf(types)]));

  const free = [
    ...(live ? await missingIn(live, allFunctions) : allFunctions),
    ...(await place(PG_COLLATION, collations)),
    ...(await place(PG_TYPE, types)),
    ...(await place(
      PG_CLASS,
      own.filter(({ table }) => table === null),
    )),
  ];
  const nameIsFree = new Set((live ? await missingIn(live, free) : free).map(keyOf));
  const carried = free.map((object): CarriedObject => ({
    ...object,
    role: 'free',
    stays: !nameIsFree.has(keyOf(object)),
  }));
  const add = (objects: PlacedObject[], role: CarriedObject['role'], stays = false): void => {
    for (const object of objects) carried.push({ ...object, role, stays });
  };

  for (const { oid, multirange } of types) {
    const stays = !nameIsFree.has(keyOf({ catalog: PG_TYPE, oid }));
    const constructors = await source.query<{ oid: number }>(CONSTRUCTORS, [[oid, multirange]]);
    if (constructors.length > 0) add(await place(PG_PROC, constructors), 'generated', stays);
    if (multirange) add(await place(PG_TYPE, [{ oid: multirange }]), 'generated', stays);
  }
  add(
    await place(
      PG_CLASS,
      tables.map((oid) => ({ oid })),
    ),
    'table',
  );
  add(
    await place(
      PG_CLASS,
      own.filter(({ table }) => table !== null),
    ),
    'owned',
  );
  return { carried, shared };
}
