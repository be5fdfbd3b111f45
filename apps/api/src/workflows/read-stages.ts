import type { ErrorReport } from '#common/errors';
import { CANCELLATION } from '#workflows/failure';
import { ancestorsOf, stageOf, type Step } from '#workflows/graphs';
import { traitsOf } from '#workflows/jobs';

import type { WorkflowRow } from '../database/schema.js';
import type { AgentQueues } from './agent-queues.js';
import { errorOf, isOver, queuedStep } from './step-state.js';
import type { StepDto } from './workflow.dto.js';

/** Why an agent is given up on, if it is. */
export type Silence = (agent: string) => ErrorReport | undefined;

/** As `readSteps`, for a workflow on several agents. It also enqueues each stage whose turn has come. */
export async function readStages(
  queues: AgentQueues,
  workflow: WorkflowRow,
  silenceOf: Silence,
): Promise<StepDto[]> {
  const { graph, stop } = workflow;
  const steps = [...workflow.steps];
  // Told first and read second: a job that is not seen to be active will see the mark when it begins.
  for (const [i, step] of stop ? graph.entries() : []) {
    if (!step.always && !isOver(steps[i]!.state)) await queues.cancelStep(workflow, step);
  }

  for (const [i, step] of graph.entries()) {
    if (isOver(steps[i]!.state)) continue;
    const ancestors = ancestorsOf(graph, step);
    const before = steps.filter(({ name }) => ancestors.has(name));
    const isCutOff = before.some(({ state }) => state === 'failed' || state === 'cancelled');

    if (isCutOff && !step.always) steps[i] = { ...queuedStep(step), state: 'cancelled' };
    else if (before.every(({ state }) => isOver(state))) {
      const failure = isCutOff ? (errorOf(before) ?? CANCELLATION) : null;
      const turn = { workflow: { ...workflow, steps }, step, known: steps[i]!, failure };
      steps[i] = await takeTurn(queues, turn, silenceOf(step.stage!.agent));
    }
  }
  return steps;
}

interface Turn {
  readonly workflow: WorkflowRow;
  readonly step: Step;
  readonly known: StepDto;
  /** Why the steps before it have not all succeeded. */
  readonly failure: ErrorReport | null;
}

async function takeTurn(
  queues: AgentQueues,
  { workflow, step, known, failure }: Turn,
  silence: ErrorReport | undefined,
): Promise<StepDto> {
  const stage = stageOf(workflow.graph, step);
  const job = await queues.readStep(workflow, step, known);
  const read = job.exists ? job.step : known;
  const error = read.error && { ...read.error, facts: { agent: read.agent, ...read.error.facts } };
  if (isOver(read.state)) return { ...read, error };

  if (step.always) {
    // An agent that comes back still finds this job, and ends the pause if the cluster is whole.
    const last = { ...step, params: { ...step.params, failure } } as Step;
    if (!job.exists) await queues.enqueueStage(workflow, [last]);
    if (!silence) return read;
    return mayHavePaused(workflow)
      ? { ...read, state: 'failed', error: stillPaused(silence) }
      : { ...read, state: 'cancelled' };
  }

  if (silence) {
    for (const left of stage) await queues.cancelStep(workflow, left);
    return { ...read, state: 'failed', error: silence };
  }
  if (workflow.stop) return job.active ? read : { ...read, state: 'cancelled', error: null };
  if (!job.exists) await queues.enqueueStage(workflow, stage);
  return { ...read, error };
}

function mayHavePaused({ run, graph, steps }: WorkflowRow): boolean {
  return run > 1 || graph.some((step, i) => traitsOf(step).pauses && steps[i]!.attempts > 0);
}

function stillPaused({ message }: ErrorReport): ErrorReport {
  return {
    code: 'PATRONI_PAUSED',
    message: `Patroni may still be paused: ${message}`,
    facts: { cause: 'AGENT_OFFLINE' },
    hint: 'Bring the agent back, then retry the workflow or undo the restore. Do not resume Patroni by hand before that.',
  };
}
