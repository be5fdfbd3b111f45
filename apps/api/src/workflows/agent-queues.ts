import { InjectFlowProducer } from '@nestjs/bullmq';
import { Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { FlowProducer, Queue } from 'bullmq';

import { buildFlow, jobIdOfStep, queueOfStep, type WorkflowAddress } from '#workflows/flow';
import type { Graph, Step } from '#workflows/graphs';

import { Foundation } from '../foundation.module.js';
import { stepOfJob } from './step-state.js';
import type { StepDto } from './workflow.dto.js';

export const FLOW_PRODUCER = 'flows';

/** The API's end of the agents' queues. */
@Injectable()
export class AgentQueues implements OnApplicationShutdown {
  private readonly queues = new Map<string, Queue<unknown, object>>();

  constructor(
    private readonly foundation: Foundation,
    @InjectFlowProducer(FLOW_PRODUCER) private readonly flows: FlowProducer,
  ) {
    // The report worker logs the connection's errors, once for all.
    flows.on('error', () => {});
  }

  async enqueue(workflow: WorkflowAddress, graph: Graph): Promise<void> {
    await this.flows.add(buildFlow(workflow, graph, this.foundation.signingKey));
  }

  async readStep(workflow: WorkflowAddress, step: Step, before: StepDto): Promise<StepDto> {
    const queue = this.queue(queueOfStep(workflow.agent, step));
    const id = jobIdOfStep(workflow.id, step);
    // The state first: a job that it calls finished then has its outcome too.
    const state = await queue.getJobState(id);
    return stepOfJob(before, state, await queue.getJob(id));
  }

  async onApplicationShutdown(): Promise<void> {
    await Promise.all([...this.queues.values()].map((queue) => queue.close()));
  }

  private queue(name: string): Queue<unknown, object> {
    const queue =
      this.queues.get(name) ??
      new Queue<unknown, object>(name, this.foundation.queue.options).on('error', () => {});
    this.queues.set(name, queue);
    return queue;
  }
}
