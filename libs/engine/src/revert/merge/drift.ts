import { storedColumns, type Column, type TableShape } from '../table-shape.js';

/** text and varchar, whose values read alike. */
const TEXTS = [25, 1043];

/** How a table's stored columns have changed since the accident. */
export interface Drift {
  /** For each column now, its place in the old versions, or -1 if it was added since. */
  readonly sources: readonly number[];
  /** The places now of the columns whose old values may mean something else. */
  readonly retyped: readonly number[];
  /** The places in the old versions of the columns that are gone. */
  readonly dropped: readonly number[];
}

/** Under the number that it has now. `isRemade` says that it was dropped, and that a revert has brought it back. */
type OldColumn = Column & { readonly isRemade?: boolean };

/** Columns are matched by their numbers, which a rename keeps. `isRewritten` says that the table has another file now. */
export function driftOf(
  then: { readonly columns: readonly OldColumn[] },
  now: Pick<TableShape, 'columns'>,
  isRewritten: boolean,
): Drift {
  const old = storedColumns(then);
  const current = storedColumns(now);
  const sources = current.map(({ number }) => old.findIndex((one) => one.number === number));
  return {
    sources,
    retyped: [...current.keys()].filter(
      (i) => sources[i]! >= 0 && isRetyped(old[sources[i]!]!, current[i]!, isRewritten),
    ),
    dropped: [...old.keys()].filter((i) => !sources.includes(i)),
  };
}

/** ALTER COLUMN … TYPE can compute any new value, even of the same type, but only in a rewrite. */
function isRetyped(then: OldColumn, now: Column, isRewritten: boolean): boolean {
  if (then.isRemade) return then.type !== now.type;
  if (!isRewritten) {
    return (
      then.typeId !== now.typeId && !(TEXTS.includes(then.typeId) && TEXTS.includes(now.typeId))
    );
  }
  // Any rewrite, such as a VACUUM FULL, touches the definition of a column that has a missing value.
  return then.type !== now.type || (then.version !== now.version && !then.hasMissing);
}
