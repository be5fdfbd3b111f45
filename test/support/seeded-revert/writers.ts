/** The application's own writes. Each is about one row, and sets values that do not depend on what the row holds. */
import pg from 'pg';

import type { Dice } from './dice.js';
import { insertInto, type Table } from './schema.js';
import { differingColumns, differingTags, type State } from './state.js';

export interface Write {
  table: Table;
  kind: 'insert' | 'update' | 'delete';
  tag: number;
  sql: string;
}

function update(state: State, tag: number, change: string): Write {
  const { table } = state.rows.get(tag)!;
  return {
    table,
    kind: 'update',
    tag,
    sql: `UPDATE ${table.name} SET ${change} WHERE tag = ${tag}`,
  };
}

function insert(dice: Dice, table: Table, parentTag: number | undefined, given = {}): Write {
  const tag = dice.fresh();
  const sql = insertInto(table, `(VALUES (${tag})) one (g)`, String(parentTag ?? 'NULL'), given);
  return { table, kind: 'insert', tag, sql };
}

/** The rows that a later write of another column cannot bring into conflict. */
export function writableTags(before: State, after: State) {
  const damaged = new Set(differingTags(before, after));
  return [...after.rows]
    .filter(
      ([tag, { table }]) => before.rows.has(tag) && (table.key.length > 0 || !damaged.has(tag)),
    )
    .map(([tag]) => tag);
}

export function writeOfFree(state: State, tag: number, value: number) {
  return update(state, tag, `free = ${value}`);
}

/** A write that stands in no revert's way. `before` and `after` are the states without and with the accident. */
export function harmlessWrite(dice: Dice, tables: Table[], before: State, after: State): Write {
  const damaged = new Set(differingTags(before, after));
  const writable = writableTags(before, after);
  const tag =
    (dice.oneIn(3) ? undefined : dice.pick(writable.filter((one) => damaged.has(one)))) ??
    dice.pick(writable);
  if (tag !== undefined && !dice.oneIn(3)) return writeOfFree(after, tag, dice.fresh());

  const table = dice.pick(tables);
  const parents = writable.filter(
    (one) => !damaged.has(one) && after.rows.get(one)!.table === table.parent,
  );
  return insert(dice, table, dice.pick(parents));
}

/** A write that meets what the accident did to some row, if there is one that fits. */
export function riskyWrite(
  dice: Dice,
  tables: Table[],
  before: State,
  after: State,
): Write | undefined {
  // Each sort of damage gets the same chance, however many rows a cascade has taken.
  const sorts = Map.groupBy(differingTags(before, after), (one) => {
    const [was, is] = [before.rows.get(one)?.row, after.rows.get(one)?.row];
    return was && is ? differingColumns(was, is).join() : Boolean(was);
  });
  const tag = dice.pick(dice.pick([...sorts.values()]) ?? []);
  if (tag === undefined) return undefined;
  const { table } = (before.rows.get(tag) ?? after.rows.get(tag))!;
  const [was, is] = [before.rows.get(tag)?.row, after.rows.get(tag)?.row];
  const damaged = was && is ? differingColumns(was, is) : table.columns;
  const child = dice.pick(tables.filter(({ parent }) => parent === table));
  const taking = (columns: string[]) =>
    was &&
    columns.some((column) => damaged.includes(column)) &&
    (() =>
      insert(
        dice,
        table,
        undefined,
        Object.fromEntries(columns.map((column) => [column, pg.escapeLiteral(was[column]!)])),
      ));
  const oldParent = [...after.rows].find(
    ([, { table: of, row }]) =>
      of === table.parent && table.link.every((column, i) => row[of.key[i]] === was?.[column]),
  )?.[0];
  const payload = dice.pick(table.payloads);

  const choices = [
    is && (() => update(after, tag, `n = ${dice.fresh()}`)),
    is &&
      (() =>
        update(
          after,
          tag,
          `${pg.escapeIdentifier(payload.name)} = ${payload.value(String(dice.fresh()))}`,
        )),
    is && damaged.includes('hi') && (() => update(after, tag, 'lo = 200')),
    is &&
      ((): Write => ({
        table,
        kind: 'delete',
        tag,
        sql: `DELETE FROM ${table.name} WHERE tag = ${tag}`,
      })),
    is && child && (() => insert(dice, child, tag)),
    taking(table.key),
    table.unique && taking(['u']),
    oldParent &&
      ((): Write => ({
        table: table.parent!,
        kind: 'delete',
        tag: oldParent,
        sql: `DELETE FROM ${table.parent!.name} WHERE tag = ${oldParent}`,
      })),
  ];
  return dice.pick(choices.filter((choice) => typeof choice === 'function'))?.();
}
