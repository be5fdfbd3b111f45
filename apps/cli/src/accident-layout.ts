import type { WalEvent } from '#catalog/event';
import { formatLocalTime } from '#common/time';
import { formatSize } from '#common/units';
import type { RescueResult } from '#engine/rescue/rescue';

import { columns, plain } from './columns.js';
import { labelled } from './plan-layout.js';

export function describeEvents(events: readonly WalEvent[]): string {
  if (events.length === 0) return '';
  return columns(
    ['TIME', 'EVENT', 'DATABASE', 'TABLE', 'ROWS', 'XID', 'LSN'],
    events.map(({ time, kind, database, table, name, rows, atLeast, xid, lsn }) => [
      formatLocalTime(Date.parse(time)),
      kind,
      database ?? '-',
      [table, name].filter(Boolean).join('.') || '-',
      `${rows ?? '-'}${atLeast ? '+' : ''}`,
      String(xid ?? '-'),
      lsn,
    ]),
  );
}

export function describeRescue({ file, schema, tables, leftOut, plan }: RescueResult): string {
  const lines = [
    ...(plan
      ? [
          ['target', plan.target],
          ['backup', `${plan.chain.at(-1)!.id}, of which ${formatSize(plan.bytes)}`],
        ]
      : []),
    ...tables.map(({ table, as = table, rows }) => [
      'table',
      `${table}${as === table ? '' : ` as ${as}`}${rows === undefined ? '' : `, ${rows} row(s)`}`,
    ]),
    ...leftOut.map((what) => ['left out', what]),
    file === undefined ? ['schema', schema!] : ['file', file],
  ];
  return labelled(lines.map((line) => line.map(plain)));
}
