import type { KeyObject } from 'node:crypto';

import type { FlowJob } from 'bullmq';

import { DAY, SECOND } from '#common/units';

import type { Graph, Step } from './graphs.js';
import { traitsOf } from './jobs.js';
import { agentQueue } from './names.js';
import { signOrder } from './signing.js';
import { REPORT_JOB } from './workflows.js';

export interface WorkflowAddress {
  readonly id: string;
  readonly agent: string;
  readonly cluster: string;
  /** 1, and one more after each retry. */
  readonly run: number;
}

/** The API copies each outcome into its database; until then it must stay in the queue. */
const KEEP_FINISHED = { age: (7 * DAY) / SECOND };

const USUAL_ATTEMPTS = 3;

export function queueOfStep(agent: string, { urgent, stage }: Step): string {
  return agentQueue(stage?.agent ?? agent, urgent ? 'urgent' : 'routine');
}

export function jobIdOfStep(
  { id, run }: Pick<WorkflowAddress, 'id' | 'run'>,
  name: string,
): string {
  return run === 1 ? `${id}.${name}` : `${id}.${name}.${run}`;
}

/** Undefined for a job that belongs to no workflow. */
export function parseJobId(
  jobId: string | undefined,
): { workflowId: string; step: string } | undefined {
  const [, workflowId, step] = /^([0-9a-f-]{36})\.([^.]+)/.exec(jobId ?? '') ?? [];
  return workflowId && step ? { workflowId, step } : undefined;
}

/** The API asks for a job's end by adding this to its data, where a job that begins later sees it too. */
export const CANCEL_MARK = { cancelled: true };

export function isCancelled(data: unknown): boolean {
  return (data as Partial<typeof CANCEL_MARK> | null | undefined)?.cancelled === true;
}

/**
 * Every job has a fixed id, so adding the flow a second time adds nothing. `done` has the results of
 * the steps that an earlier run has finished, which are left out. `graph` may be one stage.
 */
export function buildFlow(
  workflow: WorkflowAddress,
  graph: Graph,
  key: KeyObject,
  done: ReadonlyMap<string, unknown> = new Map(),
): FlowJob {
  const { id: workflowId, agent, cluster, run } = workflow;
  const byName = new Map(graph.map((step) => [step.name, step]));

  const build = (step: Step, next?: Step): FlowJob => {
    const { job, params, after } = step;
    const jobId = jobIdOfStep(workflow, step.name);
    const carried = after.filter((name) => done.has(name)).map((name) => done.get(name));
    const children = after
      .filter((name) => !done.has(name) && byName.has(name))
      .map((name) => build(byName.get(name)!, step));
    return {
      name: job,
      queueName: queueOfStep(agent, step),
      data: signOrder(
        {
          agent: step.stage?.agent ?? agent,
          jobId,
          workflowId,
          run,
          cluster,
          job,
          params,
          carried,
        },
        key,
      ),
      opts: {
        jobId,
        attempts: traitsOf(step).attempts ?? USUAL_ATTEMPTS,
        backoff: { type: 'exponential', delay: SECOND },
        removeOnComplete: KEEP_FINISHED,
        removeOnFail: KEEP_FINISHED,
        ...(next &&
          (step.tolerated || next.always
            ? { ignoreDependencyOnFailure: true }
            : { failParentOnFailure: true })),
      },
      ...(children.length > 0 && { children }),
    };
  };
  return build(graph.at(-1)!);
}

/** A job of its own, of which at most one waits. */
export function buildReportRequest(agent: string, cluster: string, key: KeyObject): FlowJob {
  const [job, jobId] = [REPORT_JOB, `report-${cluster}`] as const;
  return {
    name: job,
    queueName: agentQueue(agent, 'urgent'),
    data: signOrder(
      { agent, jobId, workflowId: '', run: 1, cluster, job, params: {}, carried: [] },
      key,
    ),
    opts: { jobId, removeOnComplete: true, removeOnFail: true },
  };
}
