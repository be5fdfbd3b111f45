import type { WalEvent } from '../api/client';
import { plural } from '../format';

/** One transaction can make several events. */
export function keyOf({ lsn, kind, table, name }: WalEvent): string {
  return `${lsn} ${kind} ${table ?? ''}${kind.startsWith('drop') && name ? ` ${name}` : ''}`;
}

export function describeEvent({ kind, table, database, name, rows, atLeast }: WalEvent): string {
  const count = `${atLeast ? 'at least ' : ''}${plural(rows ?? 0, 'row')}`;
  return {
    'drop-table': `Dropped ${table}`,
    'drop-database': `Dropped the database ${database}`,
    'drop-column': `Dropped the column ${name} of ${table}`,
    'drop-schema': `Dropped the schema ${name}`,
    insert: `Inserted ${count} into ${table}`,
    truncate: `Truncated ${table}`,
    delete: `Deleted ${count} of ${table}`,
    update: `Updated ${count} of ${table}`,
    rewrite: `Rewrote ${table}`,
    'restore-point': `Restore point ${name ?? ''}`,
  }[kind];
}

/** A rewrite loses no rows that WAL could name, and a dropped database has no place to put them. */
export function canRevert({ kind, xid, database }: WalEvent): boolean {
  return xid !== null && database !== null && kind !== 'rewrite' && kind !== 'drop-database';
}

/** Events that share one mark on the picture. */
export interface EventGroup<Event> {
  readonly x: number;
  /** The newest first. */
  readonly events: readonly Event[];
}

/** Gathers events so that no two marks are closer than `spacing`, and none hides another. */
export function groupEvents<Event extends Pick<WalEvent, 'time'>>(
  newestFirst: readonly Event[],
  xOf: (time: number) => number,
  spacing: number,
): Array<EventGroup<Event>> {
  const placed = newestFirst.map((event) => ({ event, x: xOf(Date.parse(event.time)) }));
  const groups: Array<{ x: number; events: Event[] }> = [];
  for (const { event, x } of placed.sort((a, b) => b.x - a.x)) {
    const last = groups.at(-1);
    if (last && last.x - x < spacing) last.events.push(event);
    else groups.push({ x, events: [event] });
  }
  return groups;
}

/** The tables that an event's transaction has harmed in its database, its own first. */
export function tablesOfTransaction(event: WalEvent, all: readonly WalEvent[]): string[] {
  const same = all.filter(({ lsn, database }) => lsn === event.lsn && database === event.database);
  return [...new Set([event, ...same].flatMap(({ table }) => table ?? []))];
}
