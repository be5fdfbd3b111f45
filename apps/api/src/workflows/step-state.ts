import type { Job } from 'bullmq';
import * as v from 'valibot';

import type { ErrorReport } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { formatDuration } from '#common/units';
import { decodeFailure, resultOfFailure } from '#workflows/failure';
import { isStaged, type Graph, type Step } from '#workflows/graphs';

import type { StepDto, WorkflowState } from './workflow.dto.js';

const ActivitySchema = v.object({
  phase: v.string(),
  doneBytes: v.number(),
  totalBytes: v.number(),
});

const LOST: ErrorReport = {
  code: 'JOB_LOST',
  message: 'the queue has lost this job',
  facts: {},
  hint: 'It was emptied, or restarted without persistence. Retry the workflow.',
};

export function queuedStep({ name, after, stage }: Step): StepDto {
  const nothing = { activity: null, error: null, result: null, startedAt: null, finishedAt: null };
  return {
    name,
    after,
    ...(stage && { agent: stage.agent }),
    state: 'queued',
    attempts: 0,
    progress: 0,
    ...nothing,
  };
}

export function isOver(state: WorkflowState): boolean {
  return state !== 'queued' && state !== 'running';
}

export function succeededOf(steps: readonly StepDto[]): Set<string> {
  return new Set(steps.filter(({ state }) => state === 'succeeded').map(({ name }) => name));
}

/** A step as its BullMQ job shows it. */
export function stepOfJob(
  before: StepDto,
  jobState: string,
  job: Job<unknown, object> | undefined,
): StepDto {
  if (!job) return { ...before, state: 'failed', error: LOST };

  const states: Record<string, WorkflowState> = {
    completed: 'succeeded',
    failed: 'failed',
    active: 'running',
  };
  const attempts =
    job.attemptsMade + job.stalledCounter + (jobState === 'active' && !job.finishedOn ? 1 : 0);
  // Between two attempts a step still counts as running.
  const failure =
    jobState !== 'completed' && job.failedReason ? decodeFailure(job.failedReason) : null;
  const state =
    failure?.code === 'CANCELLED'
      ? 'cancelled'
      : (states[jobState] ?? (attempts > 0 ? 'running' : 'queued'));
  const reason = isOver(state) ? job.failedReason : undefined;
  const activity = v.is(ActivitySchema, job.progress) ? job.progress : null;
  const fraction = activity?.totalBytes ? activity.doneBytes / activity.totalBytes : 0;

  return {
    ...before,
    state,
    attempts,
    progress: state === 'succeeded' ? 100 : Math.min(100, Math.floor(fraction * 100)),
    activity,
    error: state === 'cancelled' ? null : failure,
    result: state === 'succeeded' ? job.returnvalue : resultOfFailure(reason),
    startedAt: before.startedAt ?? (job.processedOn ? formatIsoTime(job.processedOn) : null),
    finishedAt: isOver(state) && job.finishedOn ? formatIsoTime(job.finishedOn) : null,
  };
}

/** Whether the steps after this one, but for those that always run, are not to run. */
export function isFatal({ tolerated }: Step, { state }: StepDto): boolean {
  return (state === 'failed' || state === 'cancelled') && !tolerated;
}

export function stateOf(graph: Graph, steps: readonly StepDto[]): WorkflowState {
  if (!steps.every(({ state }) => isOver(state))) {
    return steps.some(({ state }) => state !== 'queued') ? 'running' : 'queued';
  }
  // A cancelled restore that leaves Patroni paused has failed.
  if (isStaged(graph) && errorOf(steps)) return 'failed';
  return steps.find((step, i) => isFatal(graph[i]!, step))?.state ?? 'succeeded';
}

/** The steps of a workflow that ends here. Unless it was cancelled, the first open one has failed. */
export function stopped(steps: readonly StepDto[], reason: ErrorReport): StepDto[] {
  const blamed =
    reason.code === 'CANCELLED' ? undefined : steps.find(({ state }) => !isOver(state));
  return steps.map((step) => {
    if (step === blamed) return { ...step, state: 'failed', error: reason };
    return isOver(step.state) ? step : { ...step, state: 'cancelled' };
  });
}

export function agentOffline(agent: string | undefined, patience: number): ErrorReport {
  return {
    code: 'AGENT_OFFLINE',
    message: `${agent ? `the agent ${agent}` : 'its agent'} has been silent for over ${formatDuration(patience)}`,
    facts: {},
    hint: 'Bring the agent back, then retry the workflow.',
  };
}

/** Whether the queue has lost a job that `before` was still waiting for. */
export function hasLostJob(before: readonly StepDto[], steps: readonly StepDto[]): boolean {
  return steps.some(({ error }, i) => error === LOST && !isOver(before[i]!.state));
}

export function errorOf(steps: readonly StepDto[]): ErrorReport | null {
  return steps.findLast(({ state }) => state === 'failed')?.error ?? null;
}
