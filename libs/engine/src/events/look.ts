import { assertFitsXids, parsePeriod, type EventGrouping, type WalEvent } from '#catalog/event';
import { totalsByTransaction, type TableTotal, type TransactionTotal } from '#catalog/event-totals';
import { generationsDuring } from '#catalog/generations';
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
  const answer = await answerIn(op, question);
  if (question.xids) return answer;
  return { ...answer, warnings: [...leftOut(op, question), ...answer.warnings] };
}

/** One look reads the WAL of one generation. */
function leftOut(
  { repository, otherGenerations }: Operation,
  { since, until }: Question,
): string[] {
  const during = generationsDuring(repository.description?.turns ?? [], since, until);
  return otherGenerations()
    .filter(({ generation }) => during.includes(generation))
    .map(
      ({ generation, generationName }) =>
        `a part of this time lies across a pg_upgrade, in ${generationName}; --generation ${generation} lists its events`,
    );
}

async function answerIn(op: Operation, question: Question): Promise<Answer> {
  const { xids, by } = question;
  if (by === 'table') {
    const { totals, ...rest } = await findTableTotals(op, question);
    return { by, items: totals, ...rest };
  }
  const { events, ...rest } = await (xids
    ? findEventsOf(op, xids, question)
    : findEvents(op, question));
  if (by) return { by, items: totalsByTransaction(events), ...rest };
  const { hasGenerations, generation } = op.repository;
  return {
    items: hasGenerations ? events.map((one) => ({ ...one, generation })) : events,
    ...rest,
  };
}
