import type { Session } from '#postgres/client/session';

import { refuseTable } from '../refusal.js';
import type { Column, UniqueIndex } from '../table-shape.js';
import { ID, LEAF, OP, OPS, TID, isSameRow, stagedName } from './stage.js';
import type { TableMerge } from './table-merge.js';
import { indexesAtRisk, waitingQuery } from './unique-keys.js';
import { orderUpdates, type Waits } from './update-order.js';

/** In place of an op: an update that comes after the others. */
const WAITS = 'w';
const UUID = 2950;

/** Writes the staged rows: first the deletes, which free keys, then the updates, then the inserts. */
export async function writeRows(session: Session, merge: TableMerge): Promise<void> {
  const { shape, columns } = merge.live;
  const staged = stagedName(merge);
  const write = async (statement: string, where: string): Promise<void> => {
    const { written, wanted } = await session.one<{ written: string; wanted: string }>(
      `WITH written AS (${statement} ${where} RETURNING 1)
       SELECT (SELECT count(*) FROM written) AS written, (SELECT count(*) FROM ${staged} w WHERE ${where}) AS wanted`,
    );
    if (written === wanted) return;
    throw refuseTable(merge.damage.shape.name, `${written} row(s) were written, and not ${wanted}`);
  };

  const { contested, ...waits } = await findWaits(session, merge);
  const { parked, rounds } = orderUpdates(waits);
  await write(
    `DELETE FROM ${shape.from} t USING ${staged} w WHERE ${isSameRow('t', 'w')} AND`,
    `w.${OP} IN ('${OPS.delete}', '${OPS.replace}', '${OPS.evict}')`,
  );

  const updated = columns.filter(
    ({ isAlwaysIdentity }, at) => merge.written.has(at) && !isAlwaysIdentity,
  );
  if (updated.length > 0) {
    const settings = updated.map(({ sql }) => `${sql} = w.${sql}`).join(', ');
    const update = `UPDATE ${shape.from} t SET ${settings} FROM ${staged} w WHERE ${isSameRow('t', 'w')} AND`;
    if (rounds.length > 0) {
      await session.query(`CREATE INDEX ON ${staged} (${ID})`);
      await session.query(
        `UPDATE ${staged} SET ${OP} = '${WAITS}' WHERE ${ID} IN (SELECT unnest($1::integer[]))`,
        [rounds.flat()],
      );
    }
    if (parked.length > 0) await park(session, merge, parked, updated, contested);
    await write(update, `w.${OP} = '${OPS.update}'`);
    for (const round of rounds) await write(update, `w.${ID} = ANY ('{${round.join(',')}}')`);
  }

  const list = columns.map(({ sql }) => sql).join(', ');
  await write(
    `INSERT INTO ${shape.name} ${list && `(${list})`} OVERRIDING SYSTEM VALUE SELECT ${list} FROM ${staged} w WHERE`,
    `w.${OP} IN ('${OPS.insert}', '${OPS.replace}', '${OPS.evict}')`,
  );
}

async function findWaits(
  session: Session,
  merge: TableMerge,
): Promise<Waits & { contested: UniqueIndex[] }> {
  const found: Array<Waits & { index: UniqueIndex }> = [];
  for (const index of merge.has('update') ? indexesAtRisk(merge) : []) {
    if (index.isDeferrable) continue;
    const waits = await session.one<Waits>(waitingQuery(merge, index));
    if (waits.waiters.length > 0) found.push({ ...waits, index });
  }
  return {
    waiters: found.flatMap(({ waiters }) => waiters),
    holders: found.flatMap(({ holders }) => holders),
    contested: found.map(({ index }) => index),
  };
}

/**
 * Rows that swap unique values first get values that no row has. Deleting them and inserting them
 * again would be simpler, but an UPDATE of the application that waits for one would then miss it.
 */
async function park(
  session: Session,
  merge: TableMerge,
  rows: readonly number[],
  updated: readonly Column[],
  contested: readonly UniqueIndex[],
): Promise<void> {
  const staged = stagedName(merge);
  const settings = updated.flatMap((column) => {
    const indexes = contested.filter(({ columns }) => columns.includes(column.sql));
    const isNullFree = !column.isNotNull && !indexes.some(({ areNullsEqual }) => areNullsEqual);
    const value = isNullFree ? 'NULL' : unusedValue(merge, column);
    return indexes.length > 0 && value ? [`${column.sql} = (${value})::${column.type}`] : [];
  });
  if (settings.length === 0) {
    const cause = `rows must swap their values in the index ${contested[0]!.name}, which is not deferrable`;
    throw refuseTable(merge.damage.shape.name, cause);
  }

  await session.query(
    `WITH parked AS (
       UPDATE ${merge.live.shape.from} t SET ${settings.join(', ')}
       FROM ${staged} w JOIN unnest($1::integer[]) WITH ORDINALITY AS p (id, nth) ON p.id = w.${ID}
       WHERE ${isSameRow('t', 'w')} RETURNING p.id, t.tableoid AS leaf, t.ctid AS tid)
     UPDATE ${staged} SET ${LEAF} = parked.leaf, ${TID} = parked.tid FROM parked WHERE ${ID} = parked.id`,
    [rows],
  );
}

/** SQL for a value that differs for each `p.nth`. Text keeps its end, since a check may ask for a domain or a suffix. */
function unusedValue(merge: TableMerge, { sql, category, typeId }: Column): string | undefined {
  const highest = `greatest((SELECT max(${sql}) FROM ${merge.live.shape.from}), (SELECT max(${sql}) FROM ${stagedName(merge)}))`;
  if (category === 'N') return `${highest} + p.nth`;
  if (category === 'D') return `${highest} + p.nth * interval '1 day'`;
  if (category === 'S') return `to_hex((random() * 1e15)::bigint) || t.${sql}`;
  return typeId === UUID ? `lpad(to_hex((random() * 1e18)::bigint), 32, 'f')` : undefined;
}
