import { withDependents, type Definition } from './definition.js';

export interface Choice {
  /** The keys of the tables, views and columns that are not asked for. */
  readonly unwanted: ReadonlySet<string>;
  /** Set if --table names what is asked for. Then only what belongs with these keys comes back. */
  readonly named?: ReadonlySet<string>;
  /** Whether something has this definition's name now. */
  readonly exists: (definition: Definition) => boolean;
}

export interface Chosen {
  readonly chosen: Definition[];
  /** What would have been chosen, but needs something that is not asked for. */
  readonly blocked: Definition[];
}

/** A table is brought back only if it is asked for. Everything else follows the tables. */
const WITH_ROWS = new Set(['TABLE', 'COLUMN']);

/** Applies --table and --except-table to what was dropped. */
export function chooseDefinitions(
  all: readonly Definition[],
  { unwanted, named, exists }: Choice,
): Chosen {
  if (!named) {
    const out = withDependents(unwanted, all);
    return {
      chosen: all.filter(({ key }) => !out.has(key)),
      blocked: all.filter(({ key }) => out.has(key) && !unwanted.has(key)),
    };
  }

  const free = all.filter(
    ({ key, kind }) => !unwanted.has(key) && (named.has(key) || !WITH_ROWS.has(kind)),
  );
  const keys = withDependents(named, free);

  // A schema, a type or a function that an earlier revert has brought back is shared.
  const absent = free.filter((one) => !exists(one));
  const absentKeys = new Set(absent.map(({ key }) => key));
  const byKey = Map.groupBy(free, ({ key }) => key);
  for (const key of keys) {
    const needs = (byKey.get(key) ?? []).flatMap((one) => one.needs);
    for (const need of needs) if (absentKeys.has(need)) keys.add(need);
  }
  const withProperties = withDependents(
    keys,
    free.filter(({ name, kind }) => !name && kind !== 'COLUMN'),
  );

  const missing = all.filter((one) => !withProperties.has(one.key) && !exists(one));
  const wanted = all.filter(({ key }) => withProperties.has(key));
  const out = withDependents(
    missing.map(({ key }) => key),
    wanted,
  );
  return {
    chosen: wanted.filter(({ key }) => !out.has(key)),
    blocked: wanted.filter(({ key }) => out.has(key)),
  };
}
