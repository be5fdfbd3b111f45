import { assertFitsXids, parsePeriod, type EventGrouping, type WalEvent } from '#catalog/event';
import { totalsByTransaction, type TableTotal, type TransactionTotal } from '#catalog/event-totals';
import { parseXid } from '#catalog/target-fields';

import type { Operation } from '../operation.js';
import { findEvents, findEventsOf, type EventList, type EventsRequest } from './events.js';
import { findTableTotals } from './table-totals.js';

/** What a person asks of `events`, as it was typed. */
export interface TypedQuestion extends Omit<EventsRequest, 'since' | 'until'> {
  readonly since?: string;
  readonly until?: string;
  readonly xids?: readonly string[];
  readonly by?: EventGrouping;
}

export interface Question extends EventsRequest {
  /** With them, the period does not matter. */
  readonly xids?: readonly number[];
  readonly by?: EventGrouping;
}

export type Answer = Omit<EventList, 'events'> &
  (
    | { readonly by?: undefined; readonly items: WalEvent[] }
    | { readonly by: 'transaction'; readonly items: TransactionTotal[] }
    | { readonly by: 'table'; readonly items: TableTotal[] }
  );

export function parseQuestion(typed: TypedQuestion, options: { needsOffset: boolean }): Question {
  assertFitsXids(typed);
  const { since, until } = parsePeriod(typed, options);
  return { ...typed, since, until, xids: typed.xids?.map(parseXid) };
}

export async function lookAtEvents(op: Operation, question: Question): Promise<Answer> {
  const { xids, by } = question;
  if (by === 'table') {
    const { totals, ...rest } = await findTableTotals(op, question);
    return { by, items: totals, ...rest };
  }
  const { events, ...rest } = await (xids
    ? findEventsOf(op, xids, question)
    : findEvents(op, question));
  return by ? { by, items: totalsByTransaction(events), ...rest } : { items: events, ...rest };
}
