/** Only the damaged rows go into the running database, in temporary tables that end with the transaction. */
import type { Session } from '#postgres/client/session';

import { NULL } from '../spool.js';
import type { Column } from '../table-shape.js';
import type { LiveRow, TableMerge } from './table-merge.js';
import type { Row } from './undo-row.js';

/** A staged row has these before its values: its number, one of the `OPS`, and where the running table has it. */
export const ID = 'pgmuster_id';
export const OP = 'pgmuster_op';
export const LEAF = 'pgmuster_leaf';
export const TID = 'pgmuster_tid';

export const OPS = {
  insert: 'i',
  update: 'u',
  delete: 'd',
  /** An update of a GENERATED ALWAYS identity, which only a delete and an insert can do. */
  replace: 'r',
  /** The same, but the row that is deleted is another one, which has taken the key. */
  evict: 'e',
  /** Nothing is written: another row has the key of one that was to come back, and must not get its children. */
  stranger: 's',
} as const;

/** SQL that is true of the staged rows whose values will be in the table. */
export const ARRIVES = `${OP} IN ('${OPS.insert}', '${OPS.update}', '${OPS.replace}', '${OPS.evict}')`;

export function stagedName({ live }: TableMerge): string {
  return `pg_temp.pgmuster_wanted_${live.shape.oid}`;
}

/** SQL that is true when the row `live` of a table is the one that the row `staged` stands for. */
export function isSameRow(live: string, staged: string): string {
  return `${live}.tableoid = ${staged}.${LEAF} AND ${live}.ctid = ${staged}.${TID}`;
}

/** Values are equal when they read alike. That needs no equality, which json and point lack. */
export function textOf(values: readonly string[]): string {
  return `ROW(${values.join(', ')})::text COLLATE "C"`;
}

/** Finds the damaged rows in the running table. With `locks`, they cannot change until the transaction ends. */
export async function lookUp(session: Session, merge: TableMerge, locks: boolean): Promise<void> {
  const { shape, columns, identity, isKeyed } = merge.live;
  const sought = `pg_temp.pgmuster_sought_${shape.oid}`;
  const keys = identity.map(({ at, operator }) => ({ ...columns[at]!, operator }));
  const definitions = [`${ID} integer`, ...keys.map(definitionOf)];
  await session.query(`CREATE TABLE ${sought} (${definitions.join(', ')}) ON COMMIT DROP`);
  await merge.present.send(session, sought, merge.sought());
  await session.query(`ANALYZE ${sought} (${ID})`);

  const identityIn = (alias: string): string => textOf(keys.map(({ sql }) => `${alias}.${sql}`));
  const numbered = (what: string, from: string): string =>
    `(SELECT ${what}, ${identityIn('n')} AS identity, row_number() OVER (PARTITION BY ${identityIn('n')}) AS nth FROM ${from})`;
  // Equal rows without a key are paired off one by one.
  const source = isKeyed
    ? `${sought} s JOIN ${shape.from} t ON ${identityIn('t')} = ${identityIn('s')}
       AND ${keys.map(({ sql, operator }) => `t.${sql} ${operator} s.${sql}`).join(' AND ')}`
    : `${numbered(ID, `${sought} n`)} s
       JOIN ${numbered(`tableoid AS ${LEAF}, ctid AS ${TID}`, `${shape.from} n WHERE ${identityIn('n')} IN (SELECT ${identityIn('o')} FROM ${sought} o)`)} p
         USING (identity, nth)
       JOIN ${shape.from} t ON ${isSameRow('t', 'p')}`;
  const list = [`s.${ID}`, 't.tableoid', 't.ctid', ...columns.map(({ sql }) => `t.${sql}`)];
  await merge.present.fill(
    session,
    `SELECT ${list.join(', ')} FROM ${source}${locks ? ' FOR NO KEY UPDATE OF t' : ''}`,
    (row, place) => merge.setFound(Number(row), place),
  );
}

/** Merges each row, and stages those that are to be written. */
export async function stage(
  session: Session,
  merge: TableMerge,
  overwrites: boolean,
): Promise<void> {
  const { shape, columns } = merge.live;
  const staged = stagedName(merge);
  const own = [`${ID} integer`, `${OP} "char"`, `${LEAF} oid`, `${TID} tid`];
  const definitions = [...own, ...shape.columns.map(definitionOf)];
  await session.query(`CREATE TABLE ${staged} (${definitions.join(', ')}) ON COMMIT DROP`);
  const list = [ID, OP, LEAF, TID, ...columns.map(({ sql }) => sql)];
  await merge.present.send(
    session,
    `${staged} (${list.join(', ')})`,
    stagedRows(merge, overwrites),
  );
  await session.query(`ANALYZE ${staged} (${OP}, ${TID})`);
}

/** A default can do things, such as draw from a sequence, so a preview leaves these columns null. */
export function defaultedColumns({ live }: TableMerge): Column[] {
  const { columns, sources, fills } = live;
  return columns.filter(
    ({ expression }, at) => expression && sources[at]! < 0 && fills[at] === NULL,
  );
}

export async function fillDefaults(session: Session, merge: TableMerge): Promise<void> {
  const settings = defaultedColumns(merge).map(({ sql, expression }) => `${sql} = ${expression}`);
  if (settings.length === 0) return;
  await session.query(
    `UPDATE ${stagedName(merge)} SET ${settings.join(', ')} WHERE ${OP} = '${OPS.insert}'`,
  );
}

function definitionOf({ sql, type, collate, isGenerated, expression }: Column): string {
  return `${sql} ${type}${collate}${isGenerated ? ` GENERATED ALWAYS AS (${expression}) STORED` : ''}`;
}

function* stagedRows(merge: TableMerge, overwrites: boolean): Generator<string[]> {
  const { fills } = merge.live;
  for (const { row, now, wanted } of merge.decide(overwrites)) {
    const op = opOf(merge, row, now, wanted);
    if (!op) continue;
    const values = (wanted ?? now!.values).map((value, at) => value ?? fills[at]!);
    yield [String(row), op, now?.leaf ?? NULL, now?.tid ?? NULL, ...values];
  }
}

function opOf(
  merge: TableMerge,
  row: number,
  now: LiveRow | null,
  wanted: Row | null,
): string | undefined {
  const action = merge.actionOf(row);
  if (action === 'insert' || action === 'delete') return OPS[action];
  if (action !== 'update') return merge.causeOf(row) === 'key-taken' ? OPS.stranger : undefined;
  if (merge.causeOf(row) === 'key-taken') return OPS.evict;
  const changesIdentity = merge.live.columns.some(
    ({ isAlwaysIdentity }, at) =>
      isAlwaysIdentity && (wanted![at] ?? now!.values[at]) !== now!.values[at],
  );
  return changesIdentity ? OPS.replace : OPS.update;
}

/** Whether the merge can give some row other values in these columns, which are named as SQL needs them. */
export function touches(merge: TableMerge, names: readonly string[]): boolean {
  const { shape, columns } = merge.live;
  const isGenerated = (name: string): boolean =>
    shape.columns.some((column) => column.sql === name && column.isGenerated);
  return merge.written
    .values()
    .some((at) => names.includes(columns[at]!.sql) || names.some(isGenerated));
}
