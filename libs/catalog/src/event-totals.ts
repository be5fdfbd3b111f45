/** Totals of what the WAL shows, by transaction and by table. */
import { formatIsoTime } from '#common/time';
import { SECOND, sum } from '#common/units';

import type { WalEvent } from './event.js';

export interface TransactionTotal {
  readonly time: string;
  readonly xid: number;
  readonly database: string | null;
  readonly lsn: string;
  readonly timeline: number;
  /** How many tables its events name. */
  readonly tables: number;
  /** The sum of its events' rows. */
  readonly rows: number;
  readonly events: readonly WalEvent[];
}

/** Keeps the order of the events. A restore point belongs to no transaction, and is left out. */
export function totalsByTransaction(all: readonly WalEvent[]): TransactionTotal[] {
  const committed = all.filter(({ xid }) => xid !== null);
  return [...Map.groupBy(committed, ({ lsn }) => lsn).values()].map((events) => {
    const { time, xid, database, lsn, timeline } = events[0]!;
    const tables = new Set(events.flatMap(({ table }) => table ?? [])).size;
    const rows = sum(events, (event) => event.rows ?? 0);
    return { time, xid: xid!, database, lsn, timeline, tables, rows, events };
  });
}

export const ROW_KINDS = ['delete', 'update', 'insert'] as const;
export type RowKind = (typeof ROW_KINDS)[number];

/** Some consecutive transactions. `since` and `until` are the first and the last commit, to the millisecond. */
export interface Burst {
  readonly since: string;
  readonly until: string;
  readonly rows: number;
  readonly transactions: number;
}

/** All deletes, all updates or all inserts of one table in a period. */
export interface TableTotal extends Burst {
  readonly database: string;
  readonly table: string;
  readonly kind: RowKind;
  /** The rows in equal steps of the period, from `seriesSince` on. */
  readonly series: readonly number[];
  readonly seriesSince: string;
  readonly stepSeconds: number;
  /** The time in which many transactions changed rows far faster than in the rest of the period, if there is one. */
  readonly storm: Burst | null;
}

const SERIES_STEPS = 24;
const MAX_SLOTS = 4096;
const STORM_TRANSACTIONS = 20;
/** How many times faster than otherwise the rows change in a storm. */
const STORM_FACTOR = 5;
/** Ordinary work has the average pace at most, and must not lengthen a storm. */
const PACE_FACTOR = 1.25;

/** The commits of a short time. Times are in milliseconds since 1970. */
interface Slot {
  first: number;
  last: number;
  rows: number;
  transactions: number;
}

interface Span {
  readonly since: number;
  readonly until: number;
}

/** Counts one kind of change to one table over time, in bounded memory: its slots widen as they fill up. */
export class Activity {
  private slots = new Map<number, Slot>();
  private width = SECOND / 10;

  constructor(private readonly subject: Pick<TableTotal, 'database' | 'table' | 'kind'>) {}

  /** Counts one transaction. */
  add(time: number, rows: number): void {
    this.merge({ first: time, last: time, rows, transactions: 1 });
  }

  absorb(other: Activity): void {
    for (const slot of other.slots.values()) this.merge({ ...slot });
  }

  /** `period` is the time that was looked at. It grows to hold commits by a clock that differs. */
  total(period: Span): TableTotal {
    const slots = [...this.slots.values()].sort((a, b) => a.first - b.first);
    const since = Math.min(period.since, slots[0]!.first);
    const until = Math.max(period.until, slots.at(-1)!.last + 1);
    const step = (until - since) / SERIES_STEPS;
    const series = Array.from({ length: SERIES_STEPS }, () => 0);
    for (const { first, rows } of slots) series[Math.floor((first - since) / step)]! += rows;

    const storm = stormIn(slots, until - since, this.width);
    return {
      ...this.subject,
      ...burstOf(slots),
      series,
      seriesSince: formatIsoTime(since),
      stepSeconds: step / SECOND,
      storm: storm ? burstOf(storm) : null,
    };
  }

  private merge(slot: Slot): void {
    const key = Math.floor(slot.first / this.width);
    const same = this.slots.get(key);
    if (same) {
      same.first = Math.min(same.first, slot.first);
      same.last = Math.max(same.last, slot.last);
      same.rows += slot.rows;
      same.transactions += slot.transactions;
      return;
    }

    this.slots.set(key, slot);
    if (this.slots.size <= MAX_SLOTS) return;
    const narrow = this.slots;
    this.slots = new Map();
    this.width *= 2;
    for (const one of narrow.values()) this.merge(one);
  }
}

function burstOf(slots: readonly Slot[]): Burst {
  return {
    since: formatIsoTime(slots[0]!.first),
    until: formatIsoTime(slots.at(-1)!.last),
    rows: sum(slots, ({ rows }) => rows),
    transactions: sum(slots, ({ transactions }) => transactions),
  };
}

/**
 * Finds the consecutive slots whose rows most exceed what a little more than the period's average pace would give
 * (Kadane's algorithm). They are a storm if they have many transactions and far outpace the rest.
 */
function stormIn(slots: readonly Slot[], duration: number, width: number): Slot[] | undefined {
  const all = sum(slots, ({ rows }) => rows);
  const pace = (PACE_FACTOR * all) / duration;
  let best = { from: 0, to: 0, excess: -Infinity };
  let from = 0;
  let excess = 0;
  for (const [i, slot] of slots.entries()) {
    const carried = i === 0 ? 0 : excess - pace * (slot.last - slots[i - 1]!.last);
    if (carried <= 0) from = i;
    excess = Math.max(0, carried) + slot.rows;
    if (excess > best.excess) best = { from, to: i + 1, excess };
  }

  const storm = slots.slice(best.from, best.to);
  const { rows, transactions } = burstOf(storm);
  const length = lengthOf(storm, width);
  const isFaster = rows * (duration - length) > STORM_FACTOR * (all - rows + 1) * length;
  return transactions >= STORM_TRANSACTIONS && isFaster ? storm : undefined;
}

function lengthOf(slots: readonly Slot[], width: number): number {
  return Math.max(width, slots.at(-1)!.last - slots[0]!.first);
}

/** Storms come first. Then come deletes, updates and inserts, each with the most rows first. */
export function byConcern(a: TableTotal, b: TableTotal): number {
  return (
    Number(b.storm !== null) - Number(a.storm !== null) ||
    ROW_KINDS.indexOf(a.kind) - ROW_KINDS.indexOf(b.kind) ||
    b.rows - a.rows ||
    `${a.database} ${a.table}`.localeCompare(`${b.database} ${b.table}`)
  );
}
