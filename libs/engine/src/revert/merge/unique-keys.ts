import type { UniqueIndex } from '../table-shape.js';
import {
  ARRIVES,
  ID,
  LEAF,
  OP,
  OPS,
  TID,
  isSameRow,
  stagedName,
  textOf,
  touches,
} from './stage.js';
import type { TableMerge } from './table-merge.js';

/** The indexes in which the merge gives some row a new entry. */
export function indexesAtRisk(merge: TableMerge): UniqueIndex[] {
  return merge.live.shape.indexes.filter(
    ({ columns, scope }) =>
      merge.has('insert') || touches(merge, columns) || (scope !== 'true' && merge.has('update')),
  );
}

/** The staged rows whose entry another row will have. Of two that both want one, the later gives way. */
export function takenQuery(merge: TableMerge, index: UniqueIndex): string {
  // Without an index, finding overlaps takes the square of the time. The server finds them as it writes, unless it defers.
  const amongStaged =
    index.isExclusion && !index.isDeferrable
      ? ''
      : `UNION SELECT m.${ID} FROM movers m JOIN movers h ON ${clashes(index)} AND h.${ID} < m.${ID}`;
  return `${withClashes(merge, index)} SELECT ${ID} FROM clashes WHERE NOT vacates ${amongStaged}`;
}

/** The updates that want an entry which another update has yet to give up. */
export function waitingQuery(merge: TableMerge, index: UniqueIndex): string {
  return `${withClashes(merge, index)}
    SELECT coalesce(array_agg(${ID}), '{}') AS waiters, coalesce(array_agg(holder), '{}') AS holders
    FROM clashes WHERE vacates AND ${OP} = '${OPS.update}' AND holder_op = '${OPS.update}'`;
}

/** `movers` are the staged rows that get a new entry, and `clashes` pairs them with the rows that have it now. */
function withClashes(merge: TableMerge, index: UniqueIndex): string {
  const staged = stagedName(merge);
  const keys = index.keys.map(({ expression }, i) => `${expression} AS k${i}`).join(', ');
  const entryOf = (alias: string): string => textOf(index.keys.map((_, i) => `${alias}.k${i}`));
  const predicate = index.predicate ?? 'true';
  return `WITH holders AS NOT MATERIALIZED (SELECT tableoid, ctid, ${keys} FROM ${index.from} WHERE ${predicate}),
    entries AS MATERIALIZED (
      SELECT m.*, h.ctid IS NOT NULL AS stays
      FROM (SELECT ${ID}, ${OP}, ${LEAF}, ${TID}, ${keys} FROM ${staged} WHERE ${ARRIVES} AND ${index.scope} AND ${predicate}) m
        LEFT JOIN holders h ON ${isSameRow('h', 'm')} AND ${entryOf('h')} = ${entryOf('m')}),
    movers AS (SELECT * FROM entries WHERE NOT stays),
    clashes AS (
      SELECT m.${ID}, m.${OP}, o.${ID} AS holder, o.${OP} AS holder_op,
        o.${OP} IS NOT NULL AND o.${OP} <> '${OPS.stranger}' AND e.stays IS NOT TRUE AS vacates
      FROM movers m JOIN holders h ON ${clashes(index)} AND (${isSameRow('h', 'm')}) IS NOT TRUE
        LEFT JOIN ${staged} o ON ${isSameRow('h', 'o')} LEFT JOIN entries e ON e.${ID} = o.${ID})`;
}

/** SQL that is true when the rows `m` and `h` cannot both be in the index. */
function clashes({ keys, areNullsEqual }: UniqueIndex): string {
  return keys
    .map(({ operator }, i) => {
      const equal = `h.k${i} ${operator} m.k${i}`;
      return areNullsEqual ? `(${equal} OR h.k${i} IS NULL AND m.k${i} IS NULL)` : equal;
    })
    .join(' AND ');
}
