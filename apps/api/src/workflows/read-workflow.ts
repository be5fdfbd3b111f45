import { traitsOf } from '#workflows/jobs';

import type { WorkflowRow } from '../database/schema.js';
import type { AgentQueues } from './agent-queues.js';
import { isFatal, isOver, queuedStep, stopped } from './step-state.js';
import type { StepDto } from './workflow.dto.js';

/** The steps of an open workflow as its jobs show them now. One that is to stop has its jobs told so. */
export async function readSteps(queues: AgentQueues, workflow: WorkflowRow): Promise<StepDto[]> {
  const { graph, stop, steps: earlier } = workflow;
  if (!workflow.admitted) return stop ? stopped(earlier, stop) : earlier;

  // Told first and read second: a job that is not seen to be active will see the mark when it begins.
  for (const [i, step] of stop ? graph.entries() : []) {
    if (!step.always && !isOver(earlier[i]!.state)) await queues.cancelStep(workflow, step);
  }

  const steps: StepDto[] = [];
  const open = new Set<string>();
  let hasFailed = false;
  let isActive = false;
  for (const [i, step] of graph.entries()) {
    let read = earlier[i]!;
    if (!isOver(read.state) && hasFailed && !step.always) {
      // BullMQ fails the jobs above a failed one without running them.
      read = { ...queuedStep(step), state: 'cancelled' };
    } else if (!isOver(read.state) && !step.after.some((name) => open.has(name))) {
      // A step cannot be further on than what was read of the one before it.
      const job = await queues.readStep(workflow, step, read);
      read = job.step;
      isActive ||= job.active;
    }

    steps.push(read);
    hasFailed ||= isFatal(step, read);
    if (!isOver(read.state)) open.add(step.name);
  }

  if (!stop) return steps;
  const leavesWork = (i: number): boolean =>
    i >= 0 && traitsOf(graph[i]!).needsUndoing === true && steps[i]!.state !== 'queued';
  const mustCleanUp = graph.some(({ name, always }, i) => {
    const isDue = always ? steps[0]!.state !== 'queued' : leavesWork(i - 1) || leavesWork(i);
    return isDue && open.has(name);
  });
  return stop.code === 'CANCELLED' && (isActive || mustCleanUp) ? steps : stopped(steps, stop);
}
