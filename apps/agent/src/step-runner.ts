import { Inject, Injectable } from '@nestjs/common';
import { DelayedError, UnrecoverableError, type Job } from 'bullmq';

import { PgmusterError, explain } from '#common/errors';
import type { Log, Progress } from '#common/log';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { abandonBackup } from '#engine/backup/backup';
import { clearDrill } from '#engine/drill/scratch';
import { openOperation, type Surroundings } from '#engine/operation';
import { restoreLeaseName } from '#engine/restore/build/holds';
import { storagePatienceOf } from '#settings/engine-settings';
import { inRequestTerms } from '#settings/reader-terms';
import { decodeFailure, encodeFailure, isTransient } from '#workflows/failure';
import { parseJobId } from '#workflows/flow';
import { isOfRestore, type JobName } from '#workflows/jobs';
import { openOrder, type Order } from '#workflows/signing';

import type { AgentFile, ClusterEntry } from './agent-file.js';
import { Attempts } from './attempts.js';
import { fallbacksOf, inMirror, settingsOf } from './cluster-settings.js';
import { LiveFile } from './live-file.js';
import { MirrorKeeper } from './mirror-keeper.js';
import { Reporter } from './reporter.js';
import { RestoreLedger } from './restore-ledger.js';
import { accidentSteps } from './steps/accidents.js';
import { backupSteps, requestIdOf } from './steps/backup.js';
import { combineSteps } from './steps/combine.js';
import { copySteps } from './steps/copies.js';
import { drillPathOf, drillSteps } from './steps/drill.js';
import { mirrorSteps } from './steps/mirror.js';
import { patroniSteps } from './steps/patroni.js';
import { pinSteps } from './steps/pin.js';
import { restoreSteps } from './steps/restore.js';
import { retentionSteps } from './steps/retention.js';
import type { StepContext, StepHandler, StepHandlers } from './steps/step.js';
import { validateSteps } from './steps/validate.js';
import { LOG, SHUTDOWN } from './tokens.js';
import { WorkflowMemory } from './workflow-memory.js';

/** A job without a handler does not compile. */
const HANDLERS: StepHandlers = {
  ...backupSteps,
  ...combineSteps,
  ...validateSteps,
  ...retentionSteps,
  ...restoreSteps,
  ...drillSteps,
  ...accidentSteps,
  ...copySteps,
  ...pinSteps,
  ...mirrorSteps,
  ...patroniSteps,
};

const SEEN_IN_HEARTBEATS: readonly JobName[] = [
  'patroni.resume',
  'restore.restore',
  'restore.start',
  'copy.remove',
];

/** These take what is damaged from a mirror. A drill does not, since it is to prove the repository. */
const HEALED: readonly JobName[] = [
  'restore.plan',
  'restore.verify',
  'restore.restore',
  'patroni.rebuild',
  'rescue.rescue',
];

const PROGRESS_INTERVAL = SECOND / 2;

/** The agent's own log has the rest. */
const MAX_REPORTED_LINES = 200;

/** Runs one job: checks its order, calls its handler, and tells BullMQ what to do on failure. */
@Injectable()
export class StepRunner {
  readonly attempts = new Attempts();
  private readonly memory = new WorkflowMemory();

  constructor(
    private readonly file: LiveFile,
    @Inject(LOG) private readonly log: ServiceLog,
    @Inject(SHUTDOWN) private readonly shutdown: AbortSignal,
    private readonly reporter: Reporter,
    private readonly ledger: RestoreLedger,
    private readonly mirrors: MirrorKeeper,
  ) {}

  private get agent(): AgentFile {
    return this.file.current;
  }

  async run(job: Job, token: string | undefined, cancelled: AbortSignal): Promise<object> {
    const own = this.log.with({ job: job.name, jobId: job.id });
    const log = this.reportedLog(job, own);
    const signal = AbortSignal.any([cancelled, this.shutdown]);
    let order: Order | undefined;

    try {
      const opened = openOrder(
        job.data,
        { agent: this.agent.name, jobId: job.id },
        this.agent.serverKey,
      );
      order = opened;
      if (opened.workflowId !== '' && this.attempts.has(opened.jobId)) {
        log('info', 'the queue has handed this step out again, and its first attempt still counts');
      }
      const perform = (): Promise<object> =>
        this.perform(job, opened, { log, signal, progress: progressOf(job) });
      return await (opened.workflowId === ''
        ? perform()
        : this.attempts.join(opened.jobId, perform));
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
      const reason = encodeFailure({
        ...error.toReport(),
        hint: inRequestTerms(error.hint, order?.cluster ?? '{name}'),
      });
      throw isTransient(error.code) ? new Error(reason) : new UnrecoverableError(reason);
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
      await abandonBackup(op, requestIdOf(order.workflowId, order.params.begunIn), reason);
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
          hint: 'Add it to the agent file, and send the agent SIGHUP.',
        },
      );
    }

    return cluster;
  }

  private async perform(job: Job, order: Order, surroundings: Surroundings): Promise<object> {
    const { agent, ledger } = this;
    const { workflowId, run } = order;
    surroundings.signal.throwIfAborted();
    if (order.job === 'drill.cleanup' || order.job === 'rescue.cleanup') {
      await clearDrill(await drillPathOf({ agent, workflowId, run }));
      return {};
    }

    const own = this.clusterOf(order);
    const { mirror } = order.params as { mirror?: string };
    const cluster = mirror === undefined ? own : inMirror(own, mirror);
    // Waiting for a mirror would keep a backup from its turn.
    const isMirroring = order.job === 'mirror.copy';
    let isAwaited = false;
    try {
      if (order.job === 'agent.report') {
        this.reporter.outbox.forget(cluster.name);
        return {};
      }

      const settings = await settingsOf(cluster, surroundings.log, {
        ...surroundings,
        limit: storagePatienceOf(cluster.settings),
      });
      const maxRate =
        isOfRestore(order.job) || order.job === 'rescue.rescue' ? undefined : settings.maxRate;
      const isLast = order.job === 'restore.restore' || order.job === 'validate.report';
      using memory = this.memory.borrow(workflowId, run, isLast);
      await using op = await openOperation(
        {
          ...settings,
          maxRate,
          patience: isMirroring ? 0 : storagePatienceOf(settings),
          mayStaySealed: isMirroring,
          fallbacks: HEALED.includes(order.job) ? fallbacksOf(cluster) : [],
        },
        surroundings,
      );
      const context: StepContext = {
        op,
        agent,
        cluster,
        settings,
        workflowId,
        run,
        ledger,
        shared: memory.shared,
        isFinal: (error) =>
          !isTransient(explain(error).code) || job.attemptsMade + 1 >= (job.opts.attempts ?? 1),
        earlier: async () => ({
          results: [...order.carried, ...Object.values(await job.getChildrenValues<unknown>())],
          failures: Object.values(await job.getIgnoredChildrenFailures()).map(decodeFailure),
        }),
      };
      const result = await (HANDLERS[order.job] as StepHandler<JobName>)(context, order.params);
      isAwaited = clientsWaitAfter(order);
      return result;
    } finally {
      // Ahead of the step's end, so that whoever sees a workflow finish also sees what it did.
      if (!isAwaited) await this.report(own, order.job);
    }
  }

  private async report(cluster: ClusterEntry, job: JobName): Promise<void> {
    await this.reporter.reportCatalog(cluster);
    if (job === 'mirror.copy') this.mirrors.nudge(cluster);
    if (SEEN_IN_HEARTBEATS.includes(job)) await this.reporter.heartbeat().catch(() => {});
  }
}

/** The server is down until the next step has run, which reports for this one too. */
function clientsWaitAfter({ job, params }: Order): boolean {
  return job === 'restore.stop' || (job === 'restore.restore' && params.start);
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
  let unanswered = 0;
  return (progress) => {
    // While the queue is away, updates would pile up.
    const isTooSoon = unanswered > 0 || Date.now() - sentAt < PROGRESS_INTERVAL;
    if (progress.doneBytes < progress.totalBytes && isTooSoon) return;
    sentAt = Date.now();
    unanswered++;
    void job
      .updateProgress({ ...progress })
      .catch(() => {})
      .then(() => unanswered--);
  };
}
