import type { RestoredMembersDto, ResultDto } from '#api/workflows/result.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import type { ForgetSummary, RestoreSummary, UndoSummary } from '#catalog/restore-summary';
import { PgmusterError } from '#common/errors';
import type { DrillResult } from '#engine/drill/drill';
import type { RescueResult } from '#engine/rescue/rescue';
import { quoteShellWord } from '#postgres/conf/conf-file';
import { inTerminalTerms } from '#settings/reader-terms';
import { CANCELLATION } from '#workflows/failure';
import { isDryRun } from '#workflows/title';

import { describeRescue } from '../rescue-layout.js';
import {
  describeDrill,
  describeForgotten,
  describeRestore,
  describeServer,
  describeUndo,
  labelled,
} from '../plan-layout.js';
import type { Terminal } from '../terminal.js';
import { describeDecisions, describePinned } from './backup-layout.js';
import { operand, type FleetCall } from './call.js';
import { describeRefreshes } from './named-copies.js';
import { describeFleetRevert } from './revert-layout.js';
import { watch } from './watch.js';

/** Starts a workflow, and follows it unless the caller detaches. */
export async function post(
  call: FleetCall,
  path: string,
  body: object = {},
  method = 'POST',
): Promise<void> {
  const workflow = await call.api.call<WorkflowDto>(method, path, body);
  if (workflow.agentReason) call.terminal.log('notice', workflow.agentReason);
  if (call.options.detach) return call.terminal.result(workflow, () => workflow.id);

  call.terminal.log('info', `following the workflow ${workflow.id}; Ctrl-C leaves it running`);
  await follow(call, workflow.id);
}

/** Ends as the workflow did. */
export async function follow({ api, terminal }: FleetCall, id: string): Promise<void> {
  const workflow = await watch(api, id, terminal);
  const { kind, state, result, summary, error, request } = workflow;
  const { plan, undo, forgotten, server, patroni, rescue } = result as {
    rescue?: RescueResult;
    patroni?: RestoredMembersDto;
    plan?: RestoreSummary;
    undo?: UndoSummary;
    forgotten?: ForgetSummary;
    server?: Parameters<typeof describeServer>[0];
  };
  if (kind === 'restore' && 'dryRun' in request && request.dryRun === true) {
    for (const warning of (plan ?? undo)?.warnings ?? []) terminal.log('warning', warning);
  }

  terminal.result(workflow, () => {
    if (kind === 'revert') return describeFleetRevert(workflow);
    if (state !== 'succeeded') return '';
    if (kind === 'retention' || kind === 'delete') {
      return describeDecisions(result, isDryRun(request));
    }
    if (kind === 'pin') return describePinned((result as ResultDto).backup!);
    if (kind === 'drill') return describeDrill(result as DrillResult);
    if (kind === 'refresh-copy') return describeRefreshes(workflow);
    if (forgotten) {
      return describeForgotten(forgotten, 'dryRun' in request && request.dryRun === true);
    }
    if (rescue) return describeRescue({ ...rescue, plan });
    const main = undo ? describeUndo(undo) : plan ? describeRestore(plan) : '';
    if (!patroni) return main;
    const members = [
      ['leader', `${patroni.leader}, of the Patroni cluster ${patroni.scope}`],
      ['rebuilds', patroni.replicas.join(', ') || 'no replica'],
    ];
    return `${main}\n${labelled(members)}`;
  });
  if (rescue?.script) {
    terminal.log(
      'notice',
      `the script lies on the host of the agent ${workflow.agent}; run it there`,
    );
  }
  if (server) terminal.log('info', describeServer(server));
  if (server?.state === 'paused' && state === 'succeeded') {
    const { pgdata } = request as { pgdata?: string };
    const copy =
      pgdata === undefined ? '' : ` --agent ${workflow.agent} -D ${quoteShellWord(pgdata)}`;
    const open = `pgmuster fleet open ${workflow.cluster}${copy}`;
    terminal.log('notice', `if the data is right, "${open}" opens it`);
  }
  tellWhatIsLeft(terminal, workflow);

  const failed = summary?.failed
    ? await api.list<WorkflowDto>('workflows', { parent: workflow.id, state: 'failed' })
    : [];
  for (const part of failed) terminal.log('warning', `${part.cluster}: ${part.error?.message}`);
  if (state !== 'succeeded') throw PgmusterError.fromReport(error ?? CANCELLATION);
}

export async function cancel(call: FleetCall): Promise<void> {
  const { id, agent, finishedAt } = await call.api.call<WorkflowDto>(
    'POST',
    `workflows/${operand(call, 'ID')}/cancel`,
  );
  if (agent && finishedAt === null) {
    call.terminal.log(
      'info',
      `a step that has begun ends only through its agent, ${agent}; if this waits, see "pgmuster fleet agents"`,
    );
  }
  const workflow = await watch(call.api, id, call.terminal);
  call.terminal.result(workflow, () => workflow.state);
  tellWhatIsLeft(call.terminal, workflow);
}

function tellWhatIsLeft(terminal: Terminal, { result }: WorkflowDto): void {
  const { left } = result as ResultDto;
  if (!left) return;
  const level = left.isHarmless ? 'notice' : 'warning';
  terminal.log(level, `${left.message}. ${inTerminalTerms(left.hint)}`);
}
