import pg from 'pg';

import type { Table } from './schema.js';

/** A column's text by its name. */
export type Row = Record<string, string | null>;

/** All that a database holds. */
export interface State {
  rows: Map<number, { table: Table; row: Row }>;
  /** The rows that have no tag of their own, sorted. */
  others: string[];
}

export async function stateOf(client: pg.Client, tables: Table[]): Promise<State> {
  const state: State = { rows: new Map(), others: [] };
  for (const table of tables) {
    const columns = table.columns.map((column) => `${pg.escapeIdentifier(column)}::text`);
    for (const row of (await client.query(`SELECT ${columns.join(', ')} FROM ${table.name}`))
      .rows) {
      const tag = Number(row.tag);
      if (state.rows.has(tag)) throw new Error(`the row ${tag} is twice in ${table.name}`);
      if (tag > 0) state.rows.set(tag, { table, row });
      else state.others.push(`${table.name} ${JSON.stringify(row)}`);
    }
  }
  for (const { what } of (await client.query('SELECT what FROM audit')).rows) {
    state.others.push(`audit ${what}`);
  }
  state.others.sort();
  return state;
}

export function differingColumns(a: Row, b: Row) {
  return Object.keys(a).filter((column) => a[column] !== b[column]);
}

/** The tags of the rows that differ, or that only one state has. */
export function differingTags(a: State, b: State) {
  return [...new Set([...a.rows.keys(), ...b.rows.keys()])]
    .filter((tag) => {
      const [one, other] = [a.rows.get(tag)?.row, b.rows.get(tag)?.row];
      return !one || !other || differingColumns(one, other).length > 0;
    })
    .sort((x, y) => x - y);
}

/** For a failure's message: the first differences, each in a line. */
export function differences(actual: State, wanted: State) {
  const lines = differingTags(actual, wanted).map((tag) => {
    const [is, ought] = [actual.rows.get(tag), wanted.rows.get(tag)];
    const where = `${(is ?? ought)!.table.name} ${tag}`;
    if (!is || !ought) return `${where} is ${is ? 'too many' : 'missing'}`;
    const columns = differingColumns(is.row, ought.row).map(
      (column) =>
        `${column} is ${is.row[column]?.slice(0, 30)}, not ${ought.row[column]?.slice(0, 30)}`,
    );
    return `${where}: ${columns.join('; ')}`;
  });
  const counts = new Map<string, number>();
  for (const row of actual.others) counts.set(row, (counts.get(row) ?? 0) + 1);
  for (const row of wanted.others) counts.set(row, (counts.get(row) ?? 0) - 1);
  for (const [row, more] of counts) {
    if (more !== 0) lines.push(`${more} too many of ${row.slice(0, 120)}`);
  }
  return lines.slice(0, 12);
}

/** Some columns' values as one text. Undefined if one is null, since no constraint looks at such a row. */
export function valueOf(row: Row | undefined, columns: string[]) {
  const values = columns.map((column) => row?.[column] ?? null);
  return values.length === 0 || values.includes(null) ? undefined : JSON.stringify(values);
}

/** The tag of each row's parent. It is undefined where the row refers to a key that no row has. */
export function parentsIn({ rows }: State) {
  const byKey = new Map(
    [...rows].map(([tag, { table, row }]) => [`${table.name} ${valueOf(row, table.key)}`, tag]),
  );
  const parents = new Map<number, number | undefined>();
  for (const [tag, { table, row }] of rows) {
    const link = valueOf(row, table.link);
    if (link) parents.set(tag, byKey.get(`${table.parent!.name} ${link}`));
  }
  return parents;
}

/** The rows that break a constraint, each with the columns of that constraint. */
export function violationsIn(state: State) {
  const broken: Array<{ tag: number; cause: 'check' | 'unique' | 'link'; columns: string[] }> = [];
  const holders = new Map<string, number>();
  for (const [tag, { table, row }] of state.rows) {
    if (Number(row.lo) > Number(row.hi)) {
      broken.push({ tag, cause: 'check', columns: ['lo', 'hi'] });
    }
    for (const columns of [table.key, table.unique ? ['u'] : []]) {
      const value = valueOf(row, columns);
      if (!value) continue;
      const place = `${table.name} ${columns[0]} ${value}`;
      const other = holders.get(place);
      if (other) {
        broken.push({ tag, cause: 'unique', columns }, { tag: other, cause: 'unique', columns });
      }
      holders.set(place, tag);
    }
  }
  for (const [tag, parent] of parentsIn(state)) {
    if (!parent) broken.push({ tag, cause: 'link', columns: state.rows.get(tag)!.table.link });
  }
  return broken;
}
