/** The statements of accidents. */
import pg from 'pg';

import type { Dice } from './dice.js';
import { ROWS, insertInto, keyValues, linkValues, type Table } from './schema.js';

export type Kind = 'insert' | 'update' | 'delete';

const assign = (columns: string[], values: string[]) =>
  columns.map((column, i) => `${column} = ${values[i]}`).join(', ');

/** A run of numbers that no row has, for as many rows as a table can have tags. */
function offset(dice: Dice) {
  return (dice.fresh() - 10_000) * 100_000;
}

/** A statement of one kind for the rows that `where` picks. No accident changes the column `free`. */
export function harmOfKind(dice: Dice, table: Table, kind: Kind, where: string) {
  const { name, parent } = table;
  if (kind === 'delete') return `DELETE FROM ${name} WHERE ${where}`;
  if (kind === 'insert') {
    const tags = Array.from({ length: 1 + dice.below(5) }, () => dice.fresh());
    return insertInto(
      table,
      `unnest('{${tags.join(',')}}'::int[]) g`,
      `${parent?.base ?? 0} + 1 + g % ${ROWS}`,
    );
  }

  const payload = dice.pick(table.payloads);
  const setPayload = `${pg.escapeIdentifier(payload.name)} = ${payload.value(`${dice.fresh()} + abs(tag) * 0`)}`;
  const changes = [
    `n = ${dice.fresh()}`,
    setPayload,
    `n = tag + ${offset(dice)}, ${setPayload}`,
    `hi = ${dice.fresh()}`,
    ...(table.unique ? [`u = tag + ${offset(dice)}`] : []),
  ];
  return `UPDATE ${name} SET ${dice.pick(changes)} WHERE ${where}`;
}

/**
 * The statements of one accident. A row that is deleted and inserted again is known only by its key.
 * So a transaction that does that changes no keys, after which nobody could tell that it is the same row.
 */
export function randomAccident(dice: Dice, tables: Table[]) {
  const statements = Array.from({ length: 1 + dice.below(3) }, () => randomHarm(dice, tables));
  const reloads = statements.some((sql) => sql.startsWith('CREATE TEMP TABLE kept'));
  return statements.filter((sql) => !reloads || !sql.includes(' SET id = '));
}

function randomHarm(dice: Dice, tables: Table[]): string {
  const table = dice.pick(tables);
  const { name, key, link, parent, base } = table;
  const where = dice.oneIn(6) ? 'true' : `abs(tag) % ${2 + dice.below(5)} = ${dice.below(2)}`;
  const plain = (kind: Kind) => () => harmOfKind(dice, table, kind, where);
  const [one, other] = [base + 1 + dice.below(ROWS / 2), base + ROWS - dice.below(ROWS / 2)];
  const swap = (column: string, spare: string) => `DO $swap$ DECLARE a ${name}; b ${name}; BEGIN
      SELECT * INTO a FROM ${name} WHERE tag = ${one}; SELECT * INTO b FROM ${name} WHERE tag = ${other};
      IF a.tag IS NULL OR b.tag IS NULL THEN RETURN; END IF;
      UPDATE ${name} SET ${column} = ${spare} WHERE tag = a.tag;
      UPDATE ${name} SET ${column} = a.${column} WHERE tag = b.tag;
      UPDATE ${name} SET ${column} = b.${column} WHERE tag = a.tag;
    END $swap$`;
  const stored = table.columns
    .filter((column) => column !== 'twice')
    .map((column) => pg.escapeIdentifier(column))
    .join(', ');
  const hasChildren = tables.some((child) => child.parent === table);

  const choices = [
    plain('update'),
    plain('update'),
    plain('update'),
    plain('delete'),
    plain('delete'),
    plain('insert'),
    dice.oneIn(2) && (() => `TRUNCATE ${name} CASCADE`),
    () =>
      `SAVEPOINT a; ${plain('update')()}; SAVEPOINT b; DELETE FROM ${name}; ROLLBACK TO b; RELEASE a`,
    // It loses some of a set of equal rows.
    key.length === 0 &&
      (() =>
        `DELETE FROM ${name} WHERE (tableoid, ctid) IN (SELECT tableoid, ctid FROM ${name} WHERE tag < 0 ORDER BY tag LIMIT 4)`),
    key.length > 0 &&
      (() => {
        const values =
          table.keyStyle === 'identity' ? ['DEFAULT'] : keyValues(table, `(tag + ${offset(dice)})`);
        return `UPDATE ${name} SET ${assign(key, values)} WHERE ${where}`;
      }),
    key.length > 0 &&
      (() => `CREATE TEMP TABLE kept AS SELECT * FROM ${name} WHERE ${where}; DELETE FROM ${name} WHERE ${where};
        UPDATE kept SET n = ${dice.fresh()};
        INSERT INTO ${name} (${stored}) OVERRIDING SYSTEM VALUE SELECT ${stored} FROM kept; DROP TABLE kept`),
    table.unique && (() => swap('u', 'NULL')),
    table.keyStyle === 'plain' && !hasChildren && (() => swap('id', '-1')),
    parent &&
      (() =>
        `UPDATE ${name} SET ${assign(link, linkValues(table, String(parent.base + ROWS - dice.below(ROWS / 2))))} WHERE tag > 0 AND ${where}`),
  ];
  return dice.pick(choices.filter((choice) => typeof choice === 'function'))();
}
