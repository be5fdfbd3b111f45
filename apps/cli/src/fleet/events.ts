import type { EventListDto, PendingEventsDto } from '#api/events/event.dto';
import { formatIsoTime, formatLocalTime, parseTimeSpan } from '#common/time';
import { DURATION_PATTERN } from '#common/units';

import { describeEvents } from '../accident-layout.js';
import { describeTableTotals, describeTransactions } from '../totals-layout.js';
import { operand, type FleetCall } from './call.js';

export async function listEvents(call: FleetCall): Promise<void> {
  const { options, terminal } = call;
  const pages = [await askForPage(call)];
  for (let cursor = pages[0]!.nextCursor; cursor; cursor = pages.at(-1)!.nextCursor) {
    pages.push(await askForPage(call, cursor));
  }

  for (const warning of new Set(pages.flatMap(({ warnings }) => warnings))) {
    terminal.log('warning', warning);
  }
  const [items, describe] = listOf(call, pages);
  terminal.result(items, describe);

  const { since, older } = pages.at(-1)!;
  if (items.length === 0) {
    const where = options.xid
      ? `in transaction ${options.xid.join(' or ')}`
      : `since ${formatLocalTime(Date.parse(since))}`;
    terminal.log('info', `no events ${where}`);
  }
  // An agent up to 0.2.0 gives only the first page.
  if (older > 0) {
    terminal.log('notice', `${older} older event(s) are left out; --until leads to them`);
  }
}

/** What --by has asked for, from all pages, and how to print it. */
function listOf(
  { options, operands }: FleetCall,
  pages: readonly EventListDto[],
): [items: object[], describe: () => string] {
  if (options.by === 'table') {
    const totals = pages.flatMap(({ tables = [] }) => tables);
    return [totals, () => describeTableTotals(totals, `pgmuster fleet revert ${operands[0]}`)];
  }
  if (options.by === 'transaction') {
    const totals = pages.flatMap(({ transactions = [] }) => transactions);
    return [totals, () => describeTransactions(totals)];
  }
  const events = pages.flatMap(({ items }) => items);
  return [events, () => describeEvents(events)];
}

async function askForPage(call: FleetCall, cursor?: string): Promise<EventListDto> {
  const { api, options, terminal } = call;
  const { since, until, dbname, minRows, generation, by, table = [], xid = [] } = options;
  const fields = [
    ['since', since && withOffset(since, 'start')],
    ['until', until && withOffset(until, 'end')],
    ['database', dbname],
    ['minRows', minRows?.toString()],
    ['generation', generation?.toString()],
    ['by', by],
    ['cursor', cursor],
    ...table.map((name) => ['table', name]),
    ...xid.map((id) => ['xid', id]),
  ];
  const query = new URLSearchParams(
    fields.filter((field): field is [string, string] => field[1] !== undefined),
  );
  const path = `clusters/${operand(call, 'CLUSTER')}/events?${query.toString()}`;

  let reply = await api.call<EventListDto | PendingEventsDto>('GET', path);
  if ('workflow' in reply) terminal.log('info', 'the agent is still reading the WAL');
  while ('workflow' in reply) reply = await api.call('GET', path);
  return reply;
}

/** A time without an offset is this host's, and not the agent's. */
function withOffset(typed: string, edge: 'start' | 'end'): string {
  return DURATION_PATTERN.test(typed) ? typed : formatIsoTime(parseTimeSpan(typed)[edge]);
}
