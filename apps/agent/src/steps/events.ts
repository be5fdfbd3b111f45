import { pageOfEvents } from '#catalog/event-pages';
import { lookAtEvents, parseQuestion } from '#engine/events/look';
import type { GraphInput } from '#workflows/graphs';

import type { StepContext, StepHandlers } from './step.js';

/** The queue carries no bulk. */
const MAX_ITEMS = 1000;

async function answer(
  { op, cluster }: StepContext,
  { cursor, limit = MAX_ITEMS, ...typed }: GraphInput<'events'>,
): Promise<object> {
  const { pgdata } = cluster.settings;
  const question = parseQuestion({ ...typed, pgdata }, { needsOffset: true });
  const { by, items: all, warnings, reach } = await lookAtEvents(op, question);
  const { items, ...page } = pageOfEvents<object>(all, {
    cursor,
    limit: Math.min(limit, MAX_ITEMS),
  });
  const lists = by ? { items: [], [by === 'table' ? 'tables' : 'transactions']: items } : { items };
  return { ...lists, ...page, since: reach.since, warnings };
}

export const eventSteps: StepHandlers<'events.'> = {
  async 'events.find'(context, params) {
    return answer(context, params);
  },

  async 'events.query'(context, params) {
    return answer(context, params);
  },
};
