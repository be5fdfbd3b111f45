import { quoteText } from '#postgres/catalogs/identifiers';

import type { ColumnToAdd } from './definitions-of.js';
import type { NarrowedTable, SpooledRows } from './drop.js';
import type { LiveFacts } from './live-facts.js';
import { obstacleToValues } from './obstacles.js';

/** The columns of one table that get their values again. */
export interface Fill {
  readonly table: string;
  readonly root: string;
  readonly columns: readonly ColumnToAdd[];
  /** Unset, every row gets the default. */
  readonly values?: { readonly key: readonly string[]; readonly rows: SpooledRows };
  /** What the rows without old values are set to, as assignments. */
  readonly defaults: readonly string[];
  /** It has become a partition or an heir since, so the columns are those of its parent. */
  readonly isNew: boolean;
}

/** The table's own fill, and one for each table that has become a part of it since. */
export function fillsOf(
  table: NarrowedTable,
  narrowed: readonly NarrowedTable[],
  live: LiveFacts,
): Fill[] {
  const { oid, kind, name, root, key, rows } = table;
  const columns = table.lost.filter(({ isGenerated }) => !isGenerated);
  const values =
    key && rows && rows.count > 0 && !obstacleToValues(table, live) ? { key, rows } : undefined;
  const fills: Array<Omit<Fill, 'defaults'>> =
    kind === 'r' ? [{ table: name, root, columns, values, isNew: false }] : [];

  for (const member of live.tables.filter((one) => one.kind === 'r' && one.lineage.includes(oid))) {
    const had = narrowed
      .filter((one) => one.oid === member.oid)
      .flatMap(({ lost }) => lost.map((one) => one.name));
    const gained = columns.filter(
      (one) => !one.isInherited && ![...had, ...member.columns].includes(one.name),
    );
    fills.push({ table: member.name, root, columns: gained, isNew: true });
  }

  const lineage = live.tables.find((one) => one.oid === oid)?.lineage;
  const declared = narrowed
    .filter((one) => lineage?.includes(one.oid) ?? true)
    .flatMap(({ lost }) => lost.filter(({ isInherited }) => !isInherited));
  const defaultOf = (column: ColumnToAdd): string[] =>
    assignment(
      column,
      column.isInherited ? (declared.find((one) => one.name === column.name) ?? column) : column,
    );
  return fills
    .filter((fill) => fill.columns.length > 0)
    .map((fill) => ({ ...fill, defaults: fill.columns.flatMap(defaultOf) }));
}

/** `declared` is the same column in the table that it is inherited from. Only that one knows its identity. */
function assignment({ name, default: own }: ColumnToAdd, declared: ColumnToAdd): string[] {
  if (declared.identity) {
    const sequence = `pg_get_serial_sequence(${quoteText(declared.tableName)}, (parse_ident(${quoteText(name)}))[1])`;
    return [`${name} = nextval(${sequence})`];
  }
  return (own ?? declared.filler) ? [`${name} = DEFAULT`] : [];
}
