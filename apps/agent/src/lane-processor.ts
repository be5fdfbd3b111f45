import { OnWorkerEvent, Processor, WorkerHost } from '@nestjs/bullmq';
import { Inject, type Type } from '@nestjs/common';
import { Job } from 'bullmq';

import { Repeater } from '#common/concurrency';
import { PgmusterError, messageOf } from '#common/errors';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { CANCELLATION } from '#workflows/failure';
import { isCancelled } from '#workflows/flow';
import { agentQueue, type Lane } from '#workflows/names';

import type { LiveFile } from './live-file.js';
import { Reporter } from './reporter.js';
import { StepRunner } from './step-runner.js';
import { LOG } from './tokens.js';

const URGENT_CONCURRENCY = 8;

/** How often a running job looks whether it has been cancelled. */
const CANCEL_POLL_INTERVAL = SECOND / 2;

/** The queue's name holds the agent's, which is known only at run time. */
export function laneProcessor(file: LiveFile, lane: Lane): Type<WorkerHost> {
  const concurrency = (): number =>
    lane === 'urgent' ? URGENT_CONCURRENCY : file.current.concurrency;

  @Processor(agentQueue(file.current.name, lane), {
    concurrency: concurrency(),
    lockDuration: 20 * SECOND,
    stalledInterval: 5 * SECOND,
    // Each outage of the queue counts as a stall of the jobs that go on through it.
    maxStalledCount: 10,
  })
  class LaneProcessor extends WorkerHost {
    constructor(
      private readonly runner: StepRunner,
      private readonly reporter: Reporter,
      @Inject(LOG) private readonly log: ServiceLog,
    ) {
      super();
    }

    onApplicationBootstrap(): void {
      const apply = (): void => void (this.worker.concurrency = concurrency());
      file.on('change', apply);
      apply();
    }

    /** A lost lock does not end a job: the lease in the repository says who may commit. */
    async process(job: Job, token?: string): Promise<object> {
      const cancel = new AbortController();
      const heed = (stored: Job | undefined): void => {
        if (isCancelled(stored?.data)) cancel.abort(PgmusterError.fromReport(CANCELLATION));
      };
      heed(job);
      const poll = new Repeater(
        CANCEL_POLL_INTERVAL,
        async () => heed(await Job.fromId(this.worker, job.id!)),
        () => {},
      );

      try {
        return await this.runner.run(job, token, cancel.signal);
      } finally {
        poll.stop();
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
      this.runner.attempts.forget(job.id!);
      this.reporter.outbox.addMove(job.id, !job.parentKey);
    }

    @OnWorkerEvent('failed')
    onFailed(job: Job | undefined): void {
      this.reporter.outbox.addMove(job?.id, true);
    }

    @OnWorkerEvent('error')
    onError(error: Error): void {
      this.log('warning', `queue: ${messageOf(error)}`);
    }
  }
  return LaneProcessor;
}
