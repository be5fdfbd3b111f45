import { OnWorkerEvent, Processor, WorkerHost } from '@nestjs/bullmq';
import { Inject, type Type } from '@nestjs/common';
import type { Job } from 'bullmq';

import { messageOf } from '#common/errors';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { agentQueue, type Lane } from '#workflows/names';

import { Reporter } from './reporter.js';
import { StepRunner } from './step-runner.js';
import { LOG } from './tokens.js';

const CONCURRENCY: Readonly<Record<Lane, number>> = { routine: 2, urgent: 4 };

/** The queue's name holds the agent's, which is known only at run time. */
export function laneProcessor(agent: string, lane: Lane): Type<WorkerHost> {
  @Processor(agentQueue(agent, lane), {
    concurrency: CONCURRENCY[lane],
    lockDuration: 20 * SECOND,
    stalledInterval: 5 * SECOND,
    maxStalledCount: 3,
  })
  class LaneProcessor extends WorkerHost {
    constructor(
      private readonly runner: StepRunner,
      private readonly reporter: Reporter,
      @Inject(LOG) private readonly log: ServiceLog,
    ) {
      super();
    }

    process(job: Job, token?: string, signal?: AbortSignal): Promise<object> {
      return this.runner.run(job, token, signal ?? new AbortController().signal);
    }

    /** Nest would close the worker last, after the report queue that its steps still need. */
    onModuleDestroy(): Promise<void> {
      return this.worker.close();
    }

    @OnWorkerEvent('active')
    onActive(job: Job): void {
      this.reporter.reportJob(job.id);
    }

    @OnWorkerEvent('progress')
    onProgress(job: Job): void {
      this.reporter.reportJob(job.id);
    }

    @OnWorkerEvent('completed')
    onCompleted(job: Job): void {
      this.reporter.reportJob(job.id);
    }

    @OnWorkerEvent('failed')
    onFailed(job: Job | undefined): void {
      this.reporter.reportJob(job?.id);
    }

    /** Another worker may have the job by now. */
    @OnWorkerEvent('lockRenewalFailed')
    onLockLost(jobIds: string[]): void {
      for (const id of jobIds) this.worker.cancelJob(id, 'the lock on the job was lost');
    }

    @OnWorkerEvent('error')
    onError(error: Error): void {
      this.log('warning', `queue: ${messageOf(error)}`);
    }
  }
  return LaneProcessor;
}
