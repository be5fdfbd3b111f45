import type { WorkflowDto } from '#api/workflows/workflow.dto';
import type { RestoreSummary } from '#catalog/restore-summary';
import { PgmusterError } from '#common/errors';
import type { DrillResult } from '#engine/drill/drill';
import { CANCELLATION } from '#workflows/failure';

import { describeDrill, describeRestore } from '../plan-layout.js';
import { operand, type FleetCall } from './call.js';
import { watch } from './watch.js';

/** Starts a workflow, and follows it unless the caller detaches. */
export async function post(call: FleetCall, path: string, body: object = {}): Promise<void> {
  const workflow = await call.api.call<WorkflowDto>('POST', path, body);
  if (call.options.detach) return call.terminal.result(workflow, () => workflow.id);

  call.terminal.log('info', `following the workflow ${workflow.id}; Ctrl-C leaves it running`);
  await follow(call, workflow.id);
}

/** Ends as the workflow did. */
export async function follow({ api, terminal }: FleetCall, id: string): Promise<void> {
  const workflow = await watch(api, id, terminal);
  const { kind, state, result, summary, error, steps } = workflow;
  const { plan, server } = result as {
    plan?: RestoreSummary;
    server?: { state: string; port?: number };
  };
  if (kind === 'restore' && steps.length === 1) {
    for (const warning of plan?.warnings ?? []) terminal.log('warning', warning);
  }

  terminal.result(workflow, () => {
    if (state !== 'succeeded') return '';
    return kind === 'drill'
      ? describeDrill(result as DrillResult)
      : plan
        ? describeRestore(plan)
        : '';
  });
  if (server) {
    terminal.log(
      'info',
      `the server is ${server.state}${server.port ? `, on port ${server.port}` : ''}`,
    );
  }

  const failed = summary?.failed
    ? await api.list<WorkflowDto>('workflows', { parent: workflow.id, state: 'failed' })
    : [];
  for (const part of failed) terminal.log('warning', `${part.cluster}: ${part.error?.message}`);
  if (state !== 'succeeded') throw PgmusterError.fromReport(error ?? CANCELLATION);
}

export async function cancel(call: FleetCall): Promise<void> {
  const { id } = await call.api.call<WorkflowDto>(
    'POST',
    `workflows/${operand(call, 'ID')}/cancel`,
  );
  const workflow = await watch(call.api, id, call.terminal);
  call.terminal.result(workflow, () => workflow.state);
}
