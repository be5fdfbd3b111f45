import { InjectFlowProducer } from '@nestjs/bullmq';
import { Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { FlowProducer, Queue, type FlowJob } from 'bullmq';

import {
  CANCEL_MARK,
  buildFlow,
  buildReportRequest,
  isCancelled,
  jobIdOfStep,
  queueOfStep,
  type WorkflowAddress,
} from '#workflows/flow';
import { ancestorsOf, isStaged, stageOf, type Graph, type Step } from '#workflows/graphs';

import type { WorkflowRow } from '../database/schema.js';
import { Foundation } from '../foundation.module.js';
import { stepOfJob } from './step-state.js';
import type { StepDto } from './workflow.dto.js';

export const FLOW_PRODUCER = 'flows';

/** The API's end of the agents' queues. */
@Injectable()
export class AgentQueues implements OnApplicationShutdown {
  private readonly queues = new Map<string, Queue<object, object>>();

  constructor(
    private readonly foundation: Foundation,
    @InjectFlowProducer(FLOW_PRODUCER) private readonly flows: FlowProducer,
  ) {
    // The report worker logs the connection's errors, once for all.
    flows.on('error', () => {});
  }

  async enqueue(workflows: readonly WorkflowRow[]): Promise<void> {
    const flows = workflows.flatMap((row) => {
      const parts = isStaged(row.graph) ? firstStages(row) : [row.graph];
      return parts.map((part) => this.flowOf(row, part));
    });
    await this.flows.addBulk(flows);

    // BullMQ passes over the errors of a bulk, such as a replica's READONLY.
    const last = flows.at(-1);
    if (last && !(await this.queue(last.queueName).getJob(last.opts!.jobId!))) {
      throw new Error('the queue has not taken the jobs; it may be a replica, or full');
    }
  }

  async enqueueStage(workflow: WorkflowRow, stage: Graph): Promise<void> {
    await this.flows.add(this.flowOf(workflow, stage));
  }

  async requestCatalogs(agent: string, clusters: readonly string[]): Promise<void> {
    if (clusters.length === 0) return;
    await this.flows.addBulk(
      clusters.map((cluster) => buildReportRequest(agent, cluster, this.foundation.signingKey)),
    );
  }

  async readStep(
    workflow: WorkflowRow,
    step: Step,
    before: StepDto,
  ): Promise<{ step: StepDto; active: boolean; exists: boolean }> {
    const [queue, id] = this.locate(workflow, step);
    // The state first: a job that it calls finished then has its outcome too.
    const state = await queue.getJobState(id);
    const job = await queue.getJob(id);
    return {
      step: stepOfJob(before, state, job),
      active: state === 'active',
      exists: Boolean(job),
    };
  }

  async cancelStep(workflow: WorkflowRow, step: Step): Promise<void> {
    const [queue, id] = this.locate(workflow, step);
    const job = await queue.getJob(id);
    if (job && !isCancelled(job.data)) await job.updateData({ ...job.data, ...CANCEL_MARK });
  }

  /** Removes the jobs of a workflow whose outcome is in the history. */
  async remove(workflow: WorkflowRow): Promise<void> {
    await Promise.all(
      workflow.graph.map((step) => {
        const [queue, id] = this.locate(workflow, step);
        return queue.remove(id, { removeChildren: false });
      }),
    );
  }

  queue(name: string): Queue<object, object> {
    const queue =
      this.queues.get(name) ??
      new Queue<object, object>(name, {
        ...this.foundation.queue.options,
        streams: { events: { maxLen: 100 } },
      }).on('error', () => {});
    this.queues.set(name, queue);
    return queue;
  }

  async onApplicationShutdown(): Promise<void> {
    await Promise.all([...this.queues.values()].map((queue) => queue.close()));
  }

  private flowOf(workflow: WorkflowRow, part: Graph): FlowJob {
    const done = workflow.steps.filter(({ state }) => state === 'succeeded');
    const results = new Map(done.map(({ name, result }) => [name, result]));
    return buildFlow(workflow as WorkflowAddress, part, this.foundation.signingKey, results);
  }

  private locate(workflow: WorkflowRow, step: Step): [Queue<object, object>, string] {
    return [this.queue(queueOfStep(workflow.agent!, step)), jobIdOfStep(workflow, step.name)];
  }
}

/** The stages that wait for nothing. The tracker enqueues the others as their turns come. */
function firstStages({ graph, steps }: WorkflowRow): Graph[] {
  const open = new Set(steps.filter(({ state }) => state !== 'succeeded').map(({ name }) => name));
  return graph
    .filter(
      (step) =>
        open.has(step.name) &&
        !ancestorsOf(graph, step)
          .values()
          .some((name) => open.has(name)),
    )
    .map((step) => stageOf(graph, step));
}
