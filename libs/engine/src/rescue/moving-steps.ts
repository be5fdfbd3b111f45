/** The steps that bring the carried objects from the rescue's schema to where they were. */
import { quoteText } from '#postgres/catalogs/identifiers';

import { PG_PROC, keyOf, type PlacedObject } from './catalog-objects.js';
import type { Encoded } from './encoded-session.js';
import { close, dollarQuoted, has, lacks, wasMade, type Step } from './finishing-script.js';
import type { Original } from './original.js';

/** The rescue's schema in the running database. */
export interface Staging {
  readonly name: Encoded;
  readonly address: Encoded;
  /** The carried objects under their names there, in the order of `Original.carried`. */
  readonly objects: readonly PlacedObject[];
  /** The OIDs that the tables have there, by their keys. */
  readonly tableOids: ReadonlyMap<string, number>;
}

/** Makes the schemas that are missing. A file has made those of the carried objects and their extensions already. */
export function schemaSteps(
  { schemas, carried }: Original,
  staging: Staging | undefined,
  ofExtensions: readonly Encoded[],
): Step[] {
  const homes = new Set(carried.map(({ schema }) => schema));
  return schemas.map((schema): Step => {
    const { name, what, address, ownership } = schema;
    if (name === staging?.name) {
      return { what, sql: `COMMENT ON SCHEMA ${name} IS NULL;\n${ownership}` };
    }
    if (!staging && (homes.has(name) || ofExtensions.includes(name))) {
      const when = wasMade(keyOf(schema));
      return { what: `the owner and grants of ${what}`, sql: ownership, when };
    }
    const sql = `CREATE SCHEMA ${name};\n${close(address)}\n${ownership}`;
    return { what, sql, when: lacks(address), isVital: homes.has(name) };
  });
}

/** Stops the script unless each table is the one that was rescued, and is in its place or has room there. */
export function checkSteps({ carried }: Original, { objects, tableOids }: Staging): Step[] {
  return carried.flatMap((table, i) => {
    if (table.role !== 'table') return [];
    const oid = tableOids.get(keyOf(table))!;
    const [old, staged] = [table.identity, objects[i]!.identity].map(quoteText);
    const check = `BEGIN
  IF to_regclass(${old}) = ${oid} THEN RETURN; END IF;
  IF to_regclass(${staged}) IS DISTINCT FROM ${oid} THEN
    RAISE 'the rescued table % is gone, or this is another database', ${staged};
  ELSIF to_regclass(${old}) IS NOT NULL THEN
    RAISE 'another table has that name. Drop it, if the rescued one is to take its place';
  END IF;
END`;
    return { what: table.what, sql: `DO ${dollarQuoted(check)}`, isVital: true };
  });
}

/** Functions go first, since their names hold those of their types. What was moved by hand is passed over. */
export function moveSteps({ carried }: Original, staging: Staging): Step[] {
  const moves = carried
    .map((object, i) => ({ ...object, staged: staging.objects[i]! }))
    .filter(({ role, stays, schema }) => role !== 'owned' && !stays && schema !== staging.name);
  return [
    ...moves.filter(({ catalog }) => catalog === PG_PROC),
    ...moves.filter(({ catalog }) => catalog !== PG_PROC),
  ].map(({ what, schema, staged }) => ({
    what: `the move of ${what}`,
    sql: `ALTER ${staged.kind} ${staged.identity} SET SCHEMA ${schema}`,
    when: has(staged.address),
    isVital: true,
  }));
}

/** Removes the rescue's schema, unless something is to stay in it, or has been put there since. */
export function tidySteps({ carried, schemas }: Original, { name, address }: Staging): Step[] {
  if (schemas.some((schema) => schema.name === name)) return [];
  if (carried.some(({ stays }) => stays)) {
    // It holds no rows any more, and whoever uses the tables may have to name their types.
    return [{ what: `the use of schema ${name}`, sql: `GRANT USAGE ON SCHEMA ${name} TO PUBLIC` }];
  }
  const drop = `BEGIN EXECUTE ${quoteText(`DROP SCHEMA ${name}`)};
  EXCEPTION WHEN dependent_objects_still_exist THEN RAISE WARNING 'the schema % holds something else, and stays', ${quoteText(name)}; END`;
  return [
    { what: `the removal of schema ${name}`, sql: `DO ${dollarQuoted(drop)}`, when: has(address) },
  ];
}
