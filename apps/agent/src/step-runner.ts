import { Inject, Injectable } from '@nestjs/common';
import { DelayedError, UnrecoverableError, type Job } from 'bullmq';

import { PgmusterError, explain } from '#common/errors';
import type { Progress } from '#common/log';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { openOperation, type Surroundings } from '#engine/operation';
import { restoreLeaseName } from '#engine/restore/restore';
import { decodeFailure, encodeFailure, mayPass } from '#workflows/failure';
import { workflowOfJob } from '#workflows/flow';
import type { JobName } from '#workflows/jobs';
import { openOrder, type Order } from '#workflows/signing';

import type { AgentFile } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';
import { Reporter } from './reporter.js';
import { backupSteps } from './steps/backup.js';
import { restoreSteps } from './steps/restore.js';
import { retentionSteps } from './steps/retention.js';
import type { StepContext, StepHandler, StepHandlers } from './steps/step.js';
import { validateSteps } from './steps/validate.js';
import { AGENT_FILE, LOG, SHUTDOWN } from './tokens.js';
import { combineSteps } from './steps/combine.js';

/** A job without a handler does not compile. */
const HANDLERS: StepHandlers = {
  ...backupSteps,
  ...combineSteps,
  ...validateSteps,
  ...retentionSteps,
  ...restoreSteps,
};

const PROGRESS_INTERVAL = SECOND / 2;

/** Runs one job: checks its order, calls its handler, and tells BullMQ what to do on failure. */
@Injectable()
export class StepRunner {
  constructor(
    @Inject(AGENT_FILE) private readonly agent: AgentFile,
    @Inject(LOG) private readonly log: ServiceLog,
    @Inject(SHUTDOWN) private readonly shutdown: AbortSignal,
    private readonly reporter: Reporter,
  ) {}

  async run(job: Job, token: string | undefined, cancelled: AbortSignal): Promise<object> {
    const log = this.log.with({ job: job.name, jobId: job.id });
    const signal = AbortSignal.any([cancelled, this.shutdown]);

    try {
      const order = openOrder(
        job.data,
        { agent: this.agent.name, jobId: job.id },
        this.agent.serverKey,
      );
      return await this.perform(job, order, { log, signal, progress: progressOf(job) });
    } catch (thrown) {
      const error = explain(thrown);

      // Neither a restart nor waiting one's turn counts as an attempt.
      if (this.shutdown.aborted || mustWaitItsTurn(job, error)) {
        await job.moveToDelayed(Date.now() + SECOND, token);
        throw new DelayedError();
      }

      log.with({ code: error.code, facts: error.facts })('warning', error.message);
      const reason = encodeFailure(error.toReport());
      throw mayPass(error.code) || cancelled.aborted
        ? new Error(reason)
        : new UnrecoverableError(reason);
    }
  }

  private async perform(job: Job, order: Order, surroundings: Surroundings): Promise<object> {
    const cluster = this.agent.clusters.get(order.cluster);
    if (!cluster) {
      throw new PgmusterError(
        'CLUSTER_NOT_FOUND',
        `the agent ${this.agent.name} has no cluster "${order.cluster}"`,
        {
          facts: { cluster: order.cluster },
          hint: 'Add it to the agent file and restart the agent.',
        },
      );
    }

    try {
      const settings = await settingsOf(cluster, surroundings.log);
      const maxRate = order.job.startsWith('restore.') ? undefined : settings.maxRate;
      await using op = await openOperation({ ...settings, maxRate }, surroundings);
      const context: StepContext = {
        op,
        agent: this.agent,
        cluster,
        settings,
        workflowId: order.workflowId,
        isFinal: (error) =>
          !mayPass(explain(error).code) || job.attemptsMade + 1 >= (job.opts.attempts ?? 1),
        earlier: async () => ({
          results: Object.values(await job.getChildrenValues<unknown>()),
          failures: Object.values(await job.getIgnoredChildrenFailures()).map(decodeFailure),
        }),
      };
      return await (HANDLERS[order.job] as StepHandler<JobName>)(context, order.params);
    } finally {
      // Ahead of the step's end, so that whoever sees a workflow finish also sees what it did.
      await this.reporter.reportCatalog(cluster);
    }
  }
}

/** A restore waits only for its own earlier attempt, and never to overwrite another restore. */
function mustWaitItsTurn(job: Job, { code, facts }: PgmusterError): boolean {
  if (code !== 'LOCKED') return false;
  return (
    job.name !== 'restore.restore' || facts.operation === restoreLeaseName(workflowOfJob(job.id))
  );
}

function progressOf(job: Job): (progress: Progress) => void {
  let sentAt = 0;
  return (progress) => {
    if (progress.doneBytes < progress.totalBytes && Date.now() - sentAt < PROGRESS_INTERVAL) return;
    sentAt = Date.now();
    job.updateProgress({ ...progress }).catch(() => {});
  };
}
