import { OnWorkerEvent, Processor, WorkerHost } from '@nestjs/bullmq';
import { Inject, type Type } from '@nestjs/common';
import { Job } from 'bullmq';

import { PgmusterError, messageOf } from '#common/errors';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { CANCELLATION } from '#workflows/failure';
import { isCancelled } from '#workflows/flow';
import { agentQueue, type Lane } from '#workflows/names';

import type { AgentFile } from './agent-file.js';
import { Reporter } from './reporter.js';
import { StepRunner } from './step-runner.js';
import { LOG } from './tokens.js';

const URGENT_CONCURRENCY = 8;

/** How often a running job looks whether it has been cancelled. */
const CANCEL_POLL_INTERVAL = SECOND / 2;

/** The queue's name holds the agent's, which is known only at run time. */
export function laneProcessor(agent: AgentFile, lane: Lane): Type<WorkerHost> {
  @Processor(agentQueue(agent.name, lane), {
    concurrency: lane === 'urgent' ? URGENT_CONCURRENCY : agent.concurrency,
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

    async process(job: Job, token?: string, lockLost?: AbortSignal): Promise<object> {
      const cancel = new AbortController();
      const heed = (stored: Job | undefined): void => {
        if (isCancelled(stored?.data)) cancel.abort(PgmusterError.fromReport(CANCELLATION));
      };
      heed(job);
      const poll = setInterval(
        () => void Job.fromId(this.worker, job.id!).then(heed, () => {}),
        CANCEL_POLL_INTERVAL,
      );

      try {
        return await this.runner.run(job, token, {
          cancelled: cancel.signal,
          lockLost: lockLost ?? new AbortController().signal,
        });
      } finally {
        clearInterval(poll);
      }
    }

    /** Nest would close the worker last, after the report queue that its steps still need. */
    onModuleDestroy(): Promise<void> {
      return this.worker.close();
    }

    @OnWorkerEvent('active')
    onActive(job: Job): void {
      this.reporter.outbox.addMove(job.id);
    }

    @OnWorkerEvent('progress')
    onProgress(job: Job): void {
      this.reporter.outbox.addMove(job.id);
    }

    @OnWorkerEvent('completed')
    onCompleted(job: Job): void {
      this.reporter.outbox.addMove(job.id, !job.parentKey);
    }

    @OnWorkerEvent('failed')
    onFailed(job: Job | undefined): void {
      this.reporter.outbox.addMove(job?.id, true);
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
