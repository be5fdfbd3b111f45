import type { WalEvent } from '#catalog/event';
import { formatLocalTime } from '#common/time';

import { columns } from './columns.js';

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
