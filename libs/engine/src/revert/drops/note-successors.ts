import type { Session } from '#postgres/client/session';

import type { Succession } from '../successors.js';
import type { DropPlan } from './plan-drops.js';

const NUMBERS = `
  SELECT own.oid AS is, (SELECT coalesce(json_agg(json_build_array(was, attnum)), '[]')
    FROM unnest($3::text[], $4::integer[]) AS old (name, was)
      JOIN pg_attribute ON attrelid = own.oid AND quote_ident(attname) = name) AS columns
  FROM (SELECT coalesce(to_regclass($2)::oid, $1) AS oid) AS own`;

/** Says under which numbers the tables and columns have come back, so that older accidents can be reverted in them. */
export async function successorsOf(
  session: Session,
  { relations, narrowed }: DropPlan,
): Promise<Succession[]> {
  const remade = new Map(
    relations.filter(({ kind }) => kind === 'r' || kind === 'p').map((table) => [table.oid, table]),
  );
  const lostBy = Map.groupBy(narrowed, ({ oid }) => oid);

  const successors: Succession[] = [];
  for (const was of new Set([...remade.keys(), ...lostBy.keys()])) {
    const table = remade.get(was);
    const lost = (lostBy.get(was) ?? []).flatMap((one) => one.lost);
    const names = [...(table?.columns ?? []), ...lost.map(({ name }) => name)];
    const numbers = [...(table?.numbers ?? []), ...lost.map(({ number }) => number)];
    const now = await session.one<Omit<Succession, 'was'>>(NUMBERS, [
      was,
      table?.name,
      names,
      numbers,
    ]);
    successors.push({ was, ...now });
  }
  return successors;
}
