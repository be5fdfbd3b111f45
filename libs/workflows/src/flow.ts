import type { KeyObject } from 'node:crypto';

import type { FlowJob } from 'bullmq';

import { DAY, SECOND } from '#common/units';

import type { Graph, Step } from './graphs.js';
import { agentQueue } from './names.js';
import { signOrder } from './signing.js';

export interface WorkflowAddress {
  readonly id: string;
  readonly agent: string;
  readonly cluster: string;
}

/** The API copies each outcome into its database; until then it must stay in the queue. */
const KEEP_FINISHED = { age: (7 * DAY) / SECOND };

export function queueOfStep(agent: string, { job }: Step): string {
  const urgent = job.startsWith('restore.') || job === 'backup.archive';
  return agentQueue(agent, urgent ? 'urgent' : 'routine');
}

export function jobIdOfStep(workflowId: string, { name }: Step): string {
  return `${workflowId}.${name}`;
}

export function workflowOfJob(jobId: string | undefined): string | undefined {
  return jobId?.split('.')[0];
}

/** Every job has a fixed id, so adding the flow a second time adds nothing. */
export function buildFlow(workflow: WorkflowAddress, graph: Graph, key: KeyObject): FlowJob {
  const { id: workflowId, agent, cluster } = workflow;
  const byName = new Map(graph.map((step) => [step.name, step]));

  const build = (step: Step): FlowJob => {
    const { job, params } = step;
    const jobId = jobIdOfStep(workflowId, step);
    return {
      name: job,
      queueName: queueOfStep(agent, step),
      data: signOrder({ agent, jobId, workflowId, cluster, job, params }, key),
      opts: {
        jobId,
        // A late archiver is the one failure that is worth minutes of patience.
        attempts: job === 'backup.archive' ? 6 : 3,
        backoff: { type: 'exponential', delay: SECOND },
        removeOnComplete: KEEP_FINISHED,
        removeOnFail: KEEP_FINISHED,
        ...(step !== graph.at(-1) &&
          (step.tolerated ? { ignoreDependencyOnFailure: true } : { failParentOnFailure: true })),
      },
      ...(step.after.length > 0 && {
        children: step.after.map((name) => build(byName.get(name)!)),
      }),
    };
  };
  return build(graph.at(-1)!);
}
