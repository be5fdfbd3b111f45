import { quoteText } from '#postgres/catalogs/identifiers';
import type { Session } from '#postgres/client/session';
import { encodedText } from '#postgres/dump/run-encoded';

import { copyIn } from './copy-rows.js';
import type { Fill } from './plan-fills.js';

const STAGING = 'pg_temp.pgmuster_old_values';

/** The triggers and rules that session_replication_role = replica does not silence. */
const LOUD = `
  SELECT format('ALTER TABLE ONLY %s DISABLE %s %I', $1::regclass, what, name) AS off,
    format('ALTER TABLE ONLY %s ENABLE %s %s %I', $1::regclass, CASE state WHEN 'A' THEN 'ALWAYS' ELSE 'REPLICA' END, what, name) AS on
  FROM (SELECT 'TRIGGER', tgname, tgenabled FROM pg_trigger WHERE tgrelid = $1::regclass
        UNION ALL SELECT 'RULE', rulename, ev_enabled FROM pg_rewrite WHERE ev_class = $1::regclass) AS hooks (what, name, state)
  WHERE state IN ('A', 'R')`;

/** Gives each row its old values, or the defaults if it is new. Returns how many got old values. The table is locked already. */
export async function fillColumns(
  session: Session,
  { table, columns, values, defaults, isNew }: Fill,
): Promise<number> {
  const hooks = await session.query<{ off: string; on: string }>(LOUD, [table]);
  for (const { off } of hooks) await session.query(off);
  for (const { name, default: expression } of isNew ? columns : []) {
    if (!expression) continue;
    const alter = quoteText(`ALTER TABLE ONLY ${table} ALTER COLUMN ${name} SET DEFAULT `);
    await session.query(
      `DO ${quoteText(`BEGIN EXECUTE ${alter} || ${encodedText(expression)}; END`)}`,
    );
  }

  let matched = 0;
  let isUnmatched = 'true';
  if (values) {
    const { key, rows } = values;
    await session.query(
      `CREATE TABLE ${STAGING} AS SELECT ${rows.columns.join(', ')} FROM ONLY ${table} WITH NO DATA`,
    );
    await copyIn(session, STAGING, rows);
    await session.query(`ANALYZE ${STAGING}`);
    // As text, since the operators of an extension's type are not on the search path.
    const sameKey = key
      .map((name) => `was.${name}::text COLLATE "C" = t.${name}::text COLLATE "C"`)
      .join(' AND ');
    const { count } = await session.one<{ count: string }>(
      `WITH filled AS (UPDATE ONLY ${table} t SET ${columns.map(({ name }) => `${name} = was.${name}`).join(', ')}
         FROM ${STAGING} was WHERE ${sameKey} RETURNING 1) SELECT count(*) FROM filled`,
    );
    matched = Number(count);
    isUnmatched = `NOT EXISTS (SELECT FROM ${STAGING} was WHERE ${sameKey})`;
  }

  if (defaults.length > 0) {
    await session.query(`UPDATE ONLY ${table} t SET ${defaults.join(', ')} WHERE ${isUnmatched}`);
  }
  if (values) await session.query(`DROP TABLE ${STAGING}`);
  for (const { on } of hooks) await session.query(on);
  return matched;
}
