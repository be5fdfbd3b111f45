import type { TableTotal, TransactionTotal } from '#catalog/event-totals';
import { formatLocalTime } from '#common/time';
import { quoteShellWord } from '#postgres/conf/conf-file';

import { columns, plain } from './columns.js';

const BARS = '▁▂▃▄▅▆▇█';
const MAX_STORMS = 5;

export function describeTransactions(totals: readonly TransactionTotal[]): string {
  if (totals.length === 0) return '';
  return columns(
    ['TIME', 'XID', 'DATABASE', 'TABLES', 'ROWS', 'DID'],
    totals.map(({ time, xid, database, tables, rows, events }) => [
      formatLocalTime(Date.parse(time)),
      String(xid),
      database ?? '-',
      String(tables),
      `${rows || '-'}${events.some(({ atLeast }) => atLeast) ? '+' : ''}`,
      [...Map.groupBy(events, ({ kind }) => kind)]
        .map(([kind, same]) => {
          const [largest] = same.toSorted((a, b) => (b.rows ?? 0) - (a.rows ?? 0));
          const what = [largest!.table, largest!.name].filter(Boolean).join('.');
          return `${kind} ${what}${same.length > 1 ? ` and ${same.length - 1} more` : ''}`.trim();
        })
        .join('; '),
    ]),
  );
}

/** `revert` is the command that takes a span back, such as "pgmuster fleet revert orders". */
export function describeTableTotals(
  totals: readonly TableTotal[],
  revert = 'pgmuster revert',
): string {
  const [first] = totals;
  if (!first) return '';
  const table = columns(
    ['DATABASE', 'TABLE', 'KIND', 'ROWS', 'TRANSACTIONS', 'FIRST', 'LAST', 'OVER TIME'],
    totals.map(({ database, table, kind, rows, transactions, since, until, series }) => [
      database,
      table,
      kind,
      String(rows),
      String(transactions),
      formatLocalTime(Date.parse(since)),
      formatLocalTime(Date.parse(until)),
      barsOf(series),
    ]),
  );

  const storms = totals.filter(({ storm }) => storm).slice(0, MAX_STORMS);
  const advice = (storms.length > 0 ? storms : [first]).map((total) => {
    const { database, table, kind, storm } = total;
    const { since, until, rows, transactions } = storm ?? total;
    const words = [
      '-d',
      database,
      '--since',
      since,
      '--until',
      until,
      '--table',
      table,
      '--kind',
      kind,
    ];
    const what = `${rows} row(s) of ${table} in ${transactions} transaction(s)`;
    return [
      storm
        ? `A storm of ${kind}s: ${what}. To take it back:`
        : `No storm stands out. To take back the ${kind}s of ${what}:`,
      `  ${revert} ${words.map(quoteShellWord).join(' ')}`,
    ]
      .map(plain)
      .join('\n');
  });
  return [table, ...advice].join('\n\n');
}

/** A dot stands for no rows at all. */
function barsOf(series: readonly number[]): string {
  const most = Math.max(...series);
  return series
    .map((rows) => (rows === 0 ? '.' : BARS[Math.ceil((rows / most) * BARS.length) - 1]))
    .join('');
}
