import { sum } from '#common/units';
import { isNamed, type TableName } from '#postgres/catalogs/identifiers';

import type { Finding } from './classify.js';

export const DEFAULT_MIN_ROWS = 1000;

export interface Filter {
  readonly database?: string;
  /** What the typed names can mean. */
  readonly tables?: readonly TableName[];
}

export function passes({ database, tables }: Filter, finding: Finding): boolean {
  return (
    finding.database === (database ?? finding.database) &&
    (!tables || finding.concerns.some((one) => tables.some((name) => isNamed(one, name))))
  );
}

/**
 * Of all that one transaction did, what `events` lists: everything that it took away or overwrote if
 * any of that stands out, and else nothing. Scratch tables count only if they are asked for with their schema.
 */
export function accidentIn(
  findings: readonly Finding[],
  filter: Filter,
  minRows: number,
): Finding[] {
  const qualified = { tables: filter.tables?.filter(({ schema }) => schema !== undefined) ?? [] };
  const harm = findings.filter(
    (one) => one.kind !== 'insert' && (!one.isScratch || passes(qualified, one)),
  );
  const rowsOf = (kind: Finding['kind']): number =>
    sum(harm, (one) => (one.kind === kind ? one.rows! : 0));
  const standsOut =
    harm.some(({ rows }) => rows === null) ||
    Math.max(rowsOf('delete'), rowsOf('update')) >= minRows ||
    // Whoever raises the limit wants less noise, and small tables are its likeliest source.
    (minRows <= DEFAULT_MIN_ROWS && harm.some(({ tableRows }) => tableRows !== undefined));
  return standsOut ? harm.filter((one) => passes(filter, one)) : [];
}
