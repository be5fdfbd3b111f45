import { OnWorkerEvent, Processor, WorkerHost } from '@nestjs/bullmq';
import { Inject, type Type } from '@nestjs/common';
import { Job } from 'bullmq';

import { Repeater } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { SECOND } from '#common/units';
import { CANCELLATION } from '#workflows/failure';
import { isCancelled } from '#workflows/flow';
import { agentQueue, type Lane } from '#workflows/names';
import type { FollowedQueue } from '#workflows/queue-connection';

import type { LiveFile } from './live-file.js';
import { Reporter } from './reporter.js';
import { StepRunner } from './step-runner.js';
import { QUEUE } from './tokens.js';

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
    runRetryDelay: 2 * SECOND,
    // Each outage of the queue counts as a stall of the jobs that go on through it.
    maxStalledCount: 10,
  })
  class LaneProcessor extends WorkerHost {
    private readonly running = new Set<Promise<object>>();

    constructor(
      private readonly runner: StepRunner,
      private readonly reporter: Reporter,
      @Inject(QUEUE) private readonly queue: FollowedQueue,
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

      const run = this.runner.run(job, token, cancel.signal);
      this.running.add(run);
      try {
        return await run;
      } finally {
        this.running.delete(run);
        poll.stop();
      }
    }

    /** Nest would close the worker last, after the report queue that its steps still need. */
    async onModuleDestroy(): Promise<void> {
      // Without its queue a worker closes only by force, and then does not wait for its steps to clean up.
      await this.worker.close(this.queue.abandoned.signal.aborted);
      await Promise.allSettled(this.running);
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
      this.queue.log.failed('queue', error);
    }
  }
  return LaneProcessor;
}
