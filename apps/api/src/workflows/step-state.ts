import type { Job } from 'bullmq';
import * as v from 'valibot';

import type { ErrorReport } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { decodeFailure } from '#workflows/failure';
import type { Graph, Step } from '#workflows/graphs';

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
  hint: 'It was emptied, or restarted without persistence. Start the workflow again.',
};

export function queuedStep({ name, after }: Step): StepDto {
  const nothing = { activity: null, error: null, result: null, startedAt: null, finishedAt: null };
  return { name, after, state: 'queued', attempts: 0, progress: 0, ...nothing };
}

export function isOver(state: WorkflowState): boolean {
  return state !== 'queued' && state !== 'running';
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
  const state = states[jobState] ?? (attempts > 0 ? 'running' : 'queued');
  const activity = v.is(ActivitySchema, job.progress) ? job.progress : null;
  const fraction = activity?.totalBytes ? activity.doneBytes / activity.totalBytes : 0;

  return {
    ...before,
    state,
    attempts,
    progress: state === 'succeeded' ? 100 : Math.min(100, Math.floor(fraction * 100)),
    activity,
    error: state !== 'succeeded' && job.failedReason ? decodeFailure(job.failedReason) : null,
    result: state === 'succeeded' ? job.returnvalue : null,
    startedAt: before.startedAt ?? (job.processedOn ? formatIsoTime(job.processedOn) : null),
    finishedAt: isOver(state) && job.finishedOn ? formatIsoTime(job.finishedOn) : null,
  };
}

/** BullMQ fails the jobs above a failed one without running them; those count as cancelled. */
export function settle(
  graph: Graph,
  steps: readonly StepDto[],
): { state: WorkflowState; steps: StepDto[] } {
  const fatal = steps.findIndex(({ state }, i) => state === 'failed' && !graph[i]!.tolerated);
  if (fatal >= 0) {
    const cancel = (step: Step): StepDto => ({ ...queuedStep(step), state: 'cancelled' });
    return {
      state: 'failed',
      steps: steps.map((step, i) => (i > fatal ? cancel(graph[i]!) : step)),
    };
  }

  const begun = steps.some(({ state }) => state !== 'queued');
  const over = steps.every(({ state }) => isOver(state));
  return { state: over ? 'succeeded' : begun ? 'running' : 'queued', steps: [...steps] };
}
