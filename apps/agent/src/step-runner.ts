import { Inject, Injectable } from '@nestjs/common';
import { DelayedError, UnrecoverableError, type Job } from 'bullmq';

import { PgmusterError, explain } from '#common/errors';
import type { Log, Progress } from '#common/log';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { abandonBackup } from '#engine/backup/backup';
import { clearDrill } from '#engine/drill/scratch';
import { openOperation, type Surroundings } from '#engine/operation';
import { restoreLeaseName } from '#engine/restore/restore';
import { decodeFailure, encodeFailure, mayPass } from '#workflows/failure';
import { parseJobId } from '#workflows/flow';
import type { JobName } from '#workflows/jobs';
import { openOrder, type Order } from '#workflows/signing';

import type { AgentFile, ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';
import { Reporter } from './reporter.js';
import { RestoreLedger } from './restore-ledger.js';
import { backupSteps } from './steps/backup.js';
import { combineSteps } from './steps/combine.js';
import { drillPathOf, drillSteps } from './steps/drill.js';
import { pinSteps } from './steps/pin.js';
import { restoreSteps } from './steps/restore.js';
import { retentionSteps } from './steps/retention.js';
import type { StepContext, StepHandler, StepHandlers } from './steps/step.js';
import { validateSteps } from './steps/validate.js';
import { AGENT_FILE, LOG, SHUTDOWN } from './tokens.js';

/** A job without a handler does not compile. */
const HANDLERS: StepHandlers = {
  ...backupSteps,
  ...combineSteps,
  ...validateSteps,
  ...retentionSteps,
  ...restoreSteps,
  ...drillSteps,
  ...pinSteps,
};

const PROGRESS_INTERVAL = SECOND / 2;

/** The agent's own log has the rest. */
const MAX_REPORTED_LINES = 200;

/** Why a job may have to end early, besides the agent's shutdown. */
interface Interruptions {
  readonly cancelled: AbortSignal;
  readonly lockLost: AbortSignal;
}

/** Runs one job: checks its order, calls its handler, and tells BullMQ what to do on failure. */
@Injectable()
export class StepRunner {
  constructor(
    @Inject(AGENT_FILE) private readonly agent: AgentFile,
    @Inject(LOG) private readonly log: ServiceLog,
    @Inject(SHUTDOWN) private readonly shutdown: AbortSignal,
    private readonly reporter: Reporter,
    private readonly ledger: RestoreLedger,
  ) {}

  async run(
    job: Job,
    token: string | undefined,
    { cancelled, lockLost }: Interruptions,
  ): Promise<object> {
    const own = this.log.with({ job: job.name, jobId: job.id });
    const log = this.reportedLog(job, own);
    const signal = AbortSignal.any([cancelled, lockLost, this.shutdown]);
    let order: Order | undefined;

    try {
      order = openOrder(job.data, { agent: this.agent.name, jobId: job.id }, this.agent.serverKey);
      return await this.perform(job, order, { log, signal, progress: progressOf(job) });
    } catch (thrown) {
      const error = explain(cancelled.aborted ? cancelled.reason : thrown);

      // Neither a restart nor waiting one's turn counts as an attempt.
      if (this.shutdown.aborted || mustWaitItsTurn(job, error)) {
        await job.moveToDelayed(Date.now() + SECOND, token);
        throw new DelayedError();
      }
      if (cancelled.aborted && order) await this.undo(order, error, log);

      own.with({ code: error.code, facts: error.facts })('warning', error.message);
      this.reporter.outbox.addLog(job.id, 'error', error.message);
      await this.reporter.outbox.flush();
      const reason = encodeFailure(error.toReport());
      throw mayPass(error.code) || lockLost.aborted
        ? new Error(reason)
        : new UnrecoverableError(reason);
    }
  }

  private reportedLog(job: Job, own: Log): Log {
    let lines = 0;
    return (level, message) => {
      own(level, message);
      if (level !== 'debug' && lines++ < MAX_REPORTED_LINES) {
        this.reporter.outbox.addLog(job.id, level, message);
      }
    };
  }

  /** A cancelled restore must not be put back, and a copy that will never get its WAL must not stay RUNNING. */
  private async undo(order: Order, reason: PgmusterError, log: Log): Promise<void> {
    try {
      if (order.job.startsWith('restore.')) {
        await this.ledger.update(order.workflowId, ({ cancelled }) => ({
          cancelled: Math.max(cancelled, order.run),
        }));
      }
      if (order.job !== 'backup.backup' && order.job !== 'backup.archive') return;

      const cluster = this.clusterOf(order);
      await using op = await openOperation(await settingsOf(cluster, log), {
        log,
        signal: this.shutdown,
      });
      await abandonBackup(op, order.workflowId, reason);
      await this.reporter.reportCatalog(cluster);
    } catch (error) {
      log('warning', `cannot clean up: ${explain(error).message}`);
    }
  }

  private clusterOf(order: Order): ClusterEntry {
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

    return cluster;
  }

  private async perform(job: Job, order: Order, surroundings: Surroundings): Promise<object> {
    const { agent, ledger } = this;
    const { workflowId, run } = order;
    surroundings.signal.throwIfAborted();
    if (order.job === 'drill.cleanup') {
      await clearDrill(await drillPathOf({ agent, workflowId, run }));
      return {};
    }

    const cluster = this.clusterOf(order);
    try {
      if (order.job === 'agent.report') {
        this.reporter.outbox.forget(cluster.name);
        return {};
      }

      const settings = await settingsOf(cluster, surroundings.log);
      const maxRate = order.job.startsWith('restore.') ? undefined : settings.maxRate;
      await using op = await openOperation({ ...settings, maxRate }, surroundings);
      const context: StepContext = {
        op,
        agent,
        cluster,
        settings,
        workflowId,
        run,
        ledger,
        isFinal: (error) =>
          !mayPass(explain(error).code) || job.attemptsMade + 1 >= (job.opts.attempts ?? 1),
        earlier: async () => ({
          results: [...order.carried, ...Object.values(await job.getChildrenValues<unknown>())],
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
    job.name !== 'restore.restore' ||
    facts.operation === restoreLeaseName(parseJobId(job.id)?.workflowId)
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
