import type { AuditEntryDto } from '#api/audit/audit.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import { formatLocalTime } from '#common/time';

import { usageError } from '../arguments.js';
import { columns } from '../columns.js';
import type { FleetCall } from './call.js';
import { periodOf, withQuery } from './period.js';

const LATEST = 30;

export async function listWorkflows(call: FleetCall): Promise<void> {
  const [cluster] = call.operands;
  const { kind, state } = call.options;
  // The parts of a fleet backup would crowd out the rest, unless they are what is looked for.
  const parent = (cluster ?? kind ?? state) === undefined ? 'none' : undefined;
  const items = await latest<WorkflowDto>(call, 'workflows', { cluster, kind, state, parent });
  call.terminal.result(items, () => workflowsTable(items));
}

export async function listAudit(call: FleetCall): Promise<void> {
  if (call.operands.length > 0) {
    throw usageError('fleet audit takes no operand', 'Give a name with --actor.');
  }
  const { kind, actor } = call.options;
  const items = await latest<AuditEntryDto>(call, 'audit', { kind, actor });
  call.terminal.result(items, () =>
    columns(
      ['WHEN', 'FROM', 'WHAT'],
      items.map(({ at, address, sentence, actor: who, method, path }) => [
        local(at),
        address,
        // An older API sends no sentence.
        sentence ?? `${who}: ${method} ${path}`,
      ]),
    ),
  );
}

/** All since a time, if one is given, and else the latest few. */
async function latest<T>(
  { api, options }: FleetCall,
  path: string,
  filter: Record<string, string | undefined>,
): Promise<T[]> {
  const query = { ...filter, ...periodOf(options) };
  if (options.since !== undefined) return api.list<T>(path, query);
  const page = withQuery(path, { ...query, limit: String(LATEST) });
  return (await api.call<{ items: T[] }>('GET', page)).items;
}

function workflowsTable(workflows: readonly WorkflowDto[]): string {
  return columns(
    ['ID', 'STARTED', 'KIND', 'CLUSTER', 'STATE', 'BY', 'ERROR'],
    workflows.map(({ id, createdAt, kind, title, cluster, state, startedBy, error }) => [
      id,
      local(createdAt),
      // An older API sends no title.
      title ?? kind,
      cluster ?? '-',
      state,
      startedBy,
      error?.message ?? '',
    ]),
  );
}

function local(time: string): string {
  return formatLocalTime(Date.parse(time));
}
