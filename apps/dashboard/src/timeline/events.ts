import type { WalEvent } from '../api/client';
import { plural } from '../format';

/** One transaction can make several events. */
export function keyOf({ lsn, kind, table }: WalEvent): string {
  return `${lsn} ${kind} ${table ?? ''}`;
}

export function describeEvent({ kind, table, database, name, rows, atLeast }: WalEvent): string {
  const count = `${atLeast ? 'at least ' : ''}${plural(rows ?? 0, 'row')}`;
  return {
    'drop-table': `Dropped ${table}`,
    'drop-database': `Dropped the database ${database}`,
    truncate: `Truncated ${table}`,
    delete: `Deleted ${count} of ${table}`,
    update: `Updated ${count} of ${table}`,
    rewrite: `Rewrote ${table}`,
    'restore-point': `Restore point ${name ?? ''}`,
  }[kind];
}
