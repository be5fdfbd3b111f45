import type { Session } from '#postgres/client/session';

import type { TableDamage } from '../read-versions.js';
import { refuseTable } from '../refusal.js';
import { NULL, type Spool } from '../spool.js';
import {
  describeTable,
  keyOf,
  storedColumns,
  type Column,
  type TableShape,
} from '../table-shape.js';
import type { Successors } from '../successors.js';
import { driftOf, type Drift } from './drift.js';

/** A damaged table, as it is now in the running database. */
export interface LiveTable extends Drift {
  readonly shape: TableShape;
  /** The stored ones. Rows have their values in this order. */
  readonly columns: readonly Column[];
  /** The places of the key's columns, with their equality. Without a key, those of all old columns. */
  readonly identity: ReadonlyArray<{ readonly at: number; readonly operator?: string }>;
  readonly isKeyed: boolean;
  /** What a row that comes back gets in a column that was added since. Where that is NULL, the default. */
  readonly fills: readonly string[];
  /** The unlogged tables that its deletes or updates cascade to. WAL has nothing of what those lost. */
  readonly unloggedChildren: readonly string[];
}

/** `session_replication_role = replica` does not silence these. */
const FIRING = `
  SELECT format('the trigger %I of %s', tgname, tgrelid::regclass) AS what FROM pg_trigger WHERE tgrelid = ANY ($1) AND tgenabled IN ('A', 'R')
  UNION ALL
  SELECT format('the rule %I of %s', rulename, ev_class::regclass) FROM pg_rewrite WHERE ev_class = ANY ($1) AND ev_enabled IN ('A', 'R')`;

const UNLOGGED_CHILDREN = `
  SELECT DISTINCT conrelid::regclass::text AS name FROM pg_constraint JOIN pg_class c ON c.oid = conrelid
  WHERE confrelid = ANY ($1) AND relpersistence = 'u' AND (confdeltype NOT IN ('a', 'r') OR confupdtype NOT IN ('a', 'r'))`;

/** Finds the table again, holds its definition still until the transaction ends, and refuses what has changed too much. */
export async function openLiveTable(
  session: Session,
  damage: TableDamage,
  successors: Successors,
  spool: Spool,
  lockMode: 'ACCESS SHARE' | 'ROW EXCLUSIVE',
): Promise<LiveTable> {
  const { oid: oldOid, name: oldName } = damage.shape;
  const oid = successors.table(oldOid);
  const unlocked = await describeTable(session, oid);
  if (unlocked) await session.query(`LOCK TABLE ${unlocked.from} IN ${lockMode} MODE`);
  const shape = await describeTable(session, oid);
  if (!shape) {
    throw refuseTable(
      oldName,
      'it has been dropped since',
      'Revert that drop first, which "pgmuster events" names, and then this. If a rescue has brought the table back, rescue the older rows too.',
    );
  }
  if (shape.isPartition) throw refuseTable(oldName, 'it has become a partition since');
  if (damage.leaves.keys().some((leaf) => !shape.family.has(successors.table(leaf)))) {
    throw refuseTable(oldName, 'a partition that was changed has been detached or dropped since');
  }

  const family = [...shape.family.keys()];
  const [firing] = await session.query<{ what: string }>(FIRING, [family]);
  if (firing) {
    throw refuseTable(
      oldName,
      `${firing.what} would fire, since it is ENABLE ALWAYS or ENABLE REPLICA`,
      'Disable it with ALTER TABLE for the time of the revert, or leave the table out with --except-table.',
    );
  }

  const isRewritten = damage.leaves
    .entries()
    .some(([leaf, file]) => shape.family.get(leaf) !== file);
  const then = damage.shape.columns.map((one) => ({
    ...one,
    ...successors.column(oldOid, one.number),
  }));
  const drift = driftOf({ columns: then }, shape, isRewritten);
  const columns = storedColumns(shape);
  const key = keyOf(damage.shape)?.keys.map(({ column, operator }) => ({
    at: columns.findIndex(({ number }) => number === successors.column(oldOid, column).number),
    operator,
  }));
  const identity =
    key ?? [...columns.keys()].filter((at) => drift.sources[at]! >= 0).map((at) => ({ at }));
  if (identity.some(({ at }) => at < 0 || drift.retyped.includes(at))) {
    throw refuseTable(
      oldName,
      'a column by which its rows are found has been dropped or retyped since',
    );
  }

  const fills: string[] = [];
  for (const [at, { number }] of columns.entries()) {
    const isAdded = drift.sources[at]! < 0;
    fills.push(isAdded ? await missingValue(session, spool, shape, number) : NULL);
  }
  const children = await session.query<{ name: string }>(UNLOGGED_CHILDREN, [family]);
  const unloggedChildren = children.map(({ name }) => name);
  return {
    ...drift,
    shape,
    columns,
    identity,
    isKeyed: key !== undefined,
    fills,
    unloggedChildren,
  };
}

/** The value that ADD COLUMN gave the rows that were there, whatever the default is by now. */
async function missingValue(
  session: Session,
  spool: Spool,
  { oid, family }: TableShape,
  column: number,
): Promise<string> {
  let value = NULL;
  await spool.fill(
    session,
    `SELECT 0, (attmissingval::text::text[])[1] FROM pg_attribute
     WHERE atthasmissing AND attrelid IN (${[...family.keys()].join(', ')})
       AND attname = (SELECT attname FROM pg_attribute WHERE attrelid = ${oid} AND attnum = ${column}) LIMIT 1`,
    (_, place) => (value = String(place)),
  );
  return value === NULL ? NULL : spool.fields(Number(value))[1]!;
}
