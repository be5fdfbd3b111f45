import { CONFLICT_CAUSES, type ConflictCause, type RevertSummary } from '#catalog/revert';
import { sum } from '#common/units';
import type { RevertResult, SampleRow, ShownRow } from '#engine/revert/revert-request';

import { columns, plain } from './columns.js';
import { labelled } from './plan-layout.js';

const MAX_VALUE = 24;
const MAX_COLUMNS = 3;

/** Each table's counts, some of its rows, and what the user must know before saying yes. */
export function describePreview({ summary, samples }: RevertResult): string {
  const rows =
    samples.length === 0
      ? ''
      : columns(['TABLE', 'ROW', 'BEFORE', 'AFTER', 'NOW', 'CONFLICT'], samples.map(sampleLine));
  return [describeCounts(summary), rows].filter(Boolean).join('\n\n');
}

/** The part of a preview that holds no rows. */
export function describeCounts(summary: RevertSummary): string {
  const { transactions, tables, objects, notes, conflictsFile } = summary;
  const counts =
    tables.length === 0
      ? ''
      : columns(
          ['TABLE', 'INSERT', 'UPDATE', 'DELETE', 'UNCHANGED', 'CONFLICTS'],
          tables.map(({ table, inserted, updated, deleted, unchanged, conflicts }) => [
            table,
            ...[inserted, updated, deleted, unchanged, conflicts].map(String),
          ]),
        );
  const lines = [
    ...(transactions > 1 ? [['transactions', String(transactions)]] : []),
    ...objects.map((object) => ['comes back', object]),
    ...tables.flatMap(({ table, causes }) =>
      Object.entries(causes).map(([cause, rows]) => [
        'conflict',
        `${table}: ${rows} row(s) ${CONFLICT_CAUSES[cause as ConflictCause]}`,
      ]),
    ),
    ...(conflictsFile === undefined ? [] : [['conflicts', conflictsFile]]),
    ...notes.map((note) => ['note', note]),
  ];
  return [counts, labelled(lines.map((line) => line.map(plain)))].filter(Boolean).join('\n');
}

/** The last line, which says what has become of the preview. */
export function describeRevert({
  outcome,
  xid,
  transactions,
  xids,
  tables,
  objects,
}: RevertSummary): string {
  const skipped = sum(tables, ({ conflicts, overwritten }) => conflicts - overwritten);
  const but = skipped > 0 ? `, but for ${skipped} row(s) in conflict` : '';
  if (outcome === 'preview') {
    const choice = ' Conflicts refuse the revert, unless --on-conflict is skip or overwrite.';
    return `This is a preview. Nothing was written.${skipped > 0 ? choice : ''}`;
  }
  if (outcome === 'unchanged') return `Nothing is left to take back${but}. Nothing was written.`;

  const what =
    transactions === 1 ? `Transaction ${xids[0]} is` : `${transactions} transactions are`;
  // A revert drops nothing, so one that has made objects cannot be taken back.
  if (objects.length > 0) return `${what} taken back${but}, by transaction ${xid}.`;
  return `${what} taken back${but}. To take that back in turn, revert --xid ${xid}.`;
}

function sampleLine({ table, key, conflict, before, after, now }: SampleRow): string[] {
  const versions = [before, after, now].filter((row) => row !== null);
  const others = Object.keys(versions[0] ?? {}).filter((name) => !(name in key));
  const differsIn = (a: ShownRow | null, b: ShownRow | null): string[] =>
    a && b ? Object.keys(a).filter((name) => name in b && a[name] !== b[name]) : [];
  const damaged = before && after ? differsIn(before, after) : differsIn(before ?? after, now);
  const names = damaged.length > 0 ? damaged : others;
  return [
    table,
    valuesOf(key, Object.keys(key)) || '-',
    ...[before, after, now].map((row) => (row ? valuesOf(row, names) || 'a row' : 'no row')),
    conflict ?? '-',
  ];
}

function valuesOf(row: ShownRow, names: readonly string[]): string {
  const shown = names.slice(0, MAX_COLUMNS).map((name) => {
    const value = row[name] ?? 'NULL';
    return `${name}=${value.length > MAX_VALUE ? `${value.slice(0, MAX_VALUE - 3)}...` : value}`;
  });
  return [...shown, ...(names.length > MAX_COLUMNS ? ['...'] : [])].join(' ');
}
