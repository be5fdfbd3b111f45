import type { Session } from '#postgres/client/session';

import { blame, refuseTable } from '../refusal.js';
import { relationSql, type Relation } from '../table-shape.js';
import type { Check } from './check.js';
import { foreignKeyChecks } from './foreign-keys.js';
import { ARRIVES, ID, OP, OPS, defaultedColumns, stagedName } from './stage.js';
import type { TableMerge } from './table-merge.js';
import { indexesAtRisk, takenQuery } from './unique-keys.js';

/** Leaving a row out can put the next into conflict, as in a list whose items each refer to the last. */
const MAX_ROUNDS = 200;

/** A partition's share of a check is checked with that. */
const CHECKS = `
  SELECT pg_get_expr(conbin, conrelid) AS expression, ${relationSql('conrelid')} AS relation
  FROM pg_constraint k WHERE contype = 'c' AND conrelid = ANY ($2) AND (conrelid = $1 OR coninhcount = 0)
    AND to_jsonb(k) ->> 'conenforced' IS DISTINCT FROM 'false'`;

/**
 * The tables whose writers must wait. Whether an entry of a deferrable index is free is otherwise
 * decided by a trigger, which can see rows that have not committed.
 */
export function tablesToLock(merges: readonly TableMerge[]): string[] {
  return merges
    .flatMap(indexesAtRisk)
    .flatMap(({ isDeferrable, from }) => (isDeferrable ? [from] : []));
}

/**
 * Judges the tables as they would be after the write. Each staged row that would break a constraint
 * becomes a conflict and is left out, until the rest holds.
 */
export async function resolveConstraints(
  session: Session,
  merges: readonly TableMerge[],
  locks: boolean,
): Promise<void> {
  const checks: Check[] = [];
  for (const merge of merges) {
    checks.push(...(await rowChecks(session, merge, locks)));
    for (const index of indexesAtRisk(merge)) {
      checks.push({ merge, cause: 'key-taken', query: takenQuery(merge, index) });
    }
  }
  checks.push(...(await foreignKeyChecks(session, merges, locks)));

  for (let round = 1; ; round++) {
    let broken: TableMerge | undefined;
    for (const check of checks) {
      if (await leaveOut(session, check).catch(blame(check.merge.damage.shape.name))) {
        broken = check.merge;
      }
    }
    if (!broken) return;
    if (round === MAX_ROUNDS) {
      const cause = `one conflict leads to the next, more than ${MAX_ROUNDS} times in a row`;
      throw refuseTable(broken.damage.shape.name, cause);
    }
  }
}

async function rowChecks(
  session: Session,
  merge: TableMerge,
  hasDefaults: boolean,
): Promise<Check[]> {
  if (!merge.has('insert') && !merge.has('update')) return [];
  const { oid, family, columns } = merge.live.shape;
  const unknown = hasDefaults ? [] : defaultedColumns(merge);
  const required = columns.filter((column) => column.isNotNull && !unknown.includes(column));
  const checks = await session.query<{ expression: string; relation: Relation }>(CHECKS, [
    oid,
    [...family.keys()],
  ]);
  const breaks = [
    ...required.map(({ sql }) => `num_nulls(${sql}) = 1`),
    ...checks.map(({ expression, relation }) => `${relation.scope} AND NOT (${expression})`),
  ];
  if (breaks.length === 0) return [];
  const query = `SELECT ${ID} FROM ${stagedName(merge)} WHERE ${ARRIVES} AND (${breaks.join(' OR ')})`;
  return [{ merge, cause: 'check', query }];
}

/** Whether it has found any. */
async function leaveOut(session: Session, { merge, cause, lock, query }: Check): Promise<boolean> {
  if (lock) await session.query(lock);
  const { rows } = await session.one<{ rows: number[] }>(
    `SELECT coalesce(array_agg(${ID}), '{}') AS rows FROM (${query}) AS broken`,
  );
  if (rows.length === 0) return false;

  const strangers = rows.filter((row) => merge.causeOf(row) === 'key-taken');
  for (const row of rows) merge.set(row, 'keep', cause);
  const isAmong = `${ID} IN (SELECT unnest($1::integer[]))`;
  const staged = stagedName(merge);
  await session.query(`UPDATE ${staged} SET ${OP} = '${OPS.stranger}' WHERE ${isAmong}`, [
    strangers,
  ]);
  await session.query(`DELETE FROM ${staged} WHERE ${isAmong} AND ${OP} <> '${OPS.stranger}'`, [
    rows,
  ]);
  return true;
}
