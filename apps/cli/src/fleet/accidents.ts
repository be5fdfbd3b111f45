import type { CopyDto } from '#api/copies/copy.dto';
import type { EventListDto, PendingEventsDto } from '#api/events/event.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import { formatIsoTime, formatLocalTime, parseTimeSpan } from '#common/time';
import { DURATION_PATTERN, SECOND, formatDuration, formatSize } from '#common/units';

import { describeEvents } from '../accident-layout.js';
import { usageError } from '../arguments.js';
import { columns } from '../columns.js';
import { operand, type FleetCall } from './call.js';
import { follow, post } from './follow.js';

export async function listEvents(call: FleetCall): Promise<void> {
  const { api, options, terminal } = call;
  const { since, until, dbname, minRows, table = [] } = options;
  const fields = [
    ['since', since && withOffset(since, 'start')],
    ['until', until && withOffset(until, 'end')],
    ['database', dbname],
    ['minRows', minRows?.toString()],
    ...table.map((name) => ['table', name]),
  ];
  const query = new URLSearchParams(
    fields.filter((field): field is [string, string] => field[1] !== undefined),
  );
  const path = `clusters/${operand(call, 'CLUSTER')}/events?${query.toString()}`;

  let reply = await api.call<EventListDto | PendingEventsDto>('GET', path);
  if ('workflow' in reply) terminal.log('info', 'the agent is still reading the WAL');
  while ('workflow' in reply) reply = await api.call('GET', path);

  const { items, older, warnings } = reply;
  for (const warning of warnings) terminal.log('warning', warning);
  terminal.result(items, () => describeEvents(items));
  if (items.length === 0) {
    terminal.log('info', `no events since ${formatLocalTime(Date.parse(reply.since))}`);
  }
  if (older > 0) {
    terminal.log('notice', `${older} older event(s) are left out; --until leads to them`);
  }
}

/** A time without an offset is this host's, and not the agent's. */
function withOffset(typed: string, edge: 'start' | 'end'): string {
  return DURATION_PATTERN.test(typed) ? typed : formatIsoTime(parseTimeSpan(typed)[edge]);
}

export async function copies(call: FleetCall): Promise<void> {
  const { api, operands, terminal } = call;
  if (operands[0] === 'remove') {
    const { id } = await api.call<WorkflowDto>('DELETE', `copies/${operand(call, 'ID', 1)}`);
    return follow(call, id);
  }
  if (operands.length > 0) {
    throw usageError(`fleet copies knows only "remove", not "${operands[0]}"`);
  }

  const all = await api.list<CopyDto>('copies');
  terminal.result(all, () =>
    columns(
      ['ID', 'CLUSTER', 'HOST', 'PORT', 'SERVER', 'SIZE', 'AGE', 'DIRECTORY'],
      all.map(({ id, cluster, host, port, running, bytes, ageSeconds, pgdata }) => [
        id,
        cluster,
        host,
        String(port),
        running ? 'running' : 'stopped',
        formatSize(bytes),
        formatDuration(ageSeconds * SECOND),
        pgdata,
      ]),
    ),
  );
}

export function refreshCopies(call: FleetCall): Promise<void> {
  const [, copy, stray] = call.operands;
  if (stray !== undefined) throw usageError(`too many arguments for fleet refresh: "${stray}"`);
  const body = { copy, agent: call.options.agent };
  return post(call, `clusters/${operand(call, 'CLUSTER')}/copy-refreshes`, body);
}
