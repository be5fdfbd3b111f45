import { Inject, Injectable } from '@nestjs/common';
import { DelayedError, UnrecoverableError, type Job } from 'bullmq';

import { succeedsWithin } from '#common/concurrency';
import { PgmusterError, explain } from '#common/errors';
import type { Log, Progress } from '#common/log';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { programsOfGeneration } from '#engine/generations/programs';
import { openOperation, type Surroundings } from '#engine/operation';
import { restoreLeaseName } from '#engine/restore/build/holds';
import { storagePatienceOf } from '#settings/engine-settings';
import { inRequestTerms } from '#settings/reader-terms';
import { StepFailure, decodeFailure, encodeFailure, isTransient } from '#workflows/failure';
import { parseJobId } from '#workflows/flow';
import { traitsOf, type JobName } from '#workflows/jobs';
import { openOrder, type Order } from '#workflows/signing';

import type { AgentFile, ClusterEntry } from './agent-file.js';
import { Attempts } from './attempts.js';
import { fallbacksOf, inMirror, settingsOf } from './cluster-settings.js';
import { LiveFile } from './live-file.js';
import { MirrorKeeper } from './mirror-keeper.js';
import { RemoteWatcher } from './remote/remote-watcher.js';
import { Reporter } from './reporter.js';
import { RestoreLedger } from './restore-ledger.js';
import { generationWishOf } from './step-generation.js';
import { CLEAN_UPS } from './steps/clean-up.js';
import { drillPathOf } from './steps/drill.js';
import { HANDLERS, HOST_HANDLERS, isHostJob } from './steps/handlers.js';
import type { StepContext, StepHandler } from './steps/step.js';
import { LOG, SHUTDOWN } from './tokens.js';
import { WorkflowMemory } from './workflow-memory.js';

const PROGRESS_INTERVAL = SECOND / 2;

/** Time for a look that is under way and for another, while a host hangs. */
const LOOK_PATIENCE = 12 * SECOND;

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
    private readonly remotes: RemoteWatcher,
  ) {}

  private get agent(): AgentFile {
    return this.file.current;
  }

  async run(job: Job, token: string | undefined, cancelled: AbortSignal): Promise<object> {
    const own = this.log.with({ job: job.name, jobId: job.id });
    const log = this.reportedLog(job, own);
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
      const attempt = (): Promise<object> => this.attempt(job, opened, log, cancelled);
      return await (opened.workflowId === ''
        ? attempt()
        : this.attempts.join(opened.jobId, attempt));
    } catch (thrown) {
      const error = explain(thrown);
      if (this.isPutOff(job, error)) {
        await job.moveToDelayed(Date.now() + SECOND, token);
        throw new DelayedError();
      }

      own.with({ code: error.code, facts: error.facts })('warning', error.message);
      this.reporter.outbox.addLog(job.id, 'error', error.message);
      await this.reporter.outbox.flush();
      const reason = encodeFailure(
        { ...error.toReport(), hint: inRequestTerms(error.hint, order?.cluster ?? '{name}') },
        error instanceof StepFailure ? error.result : undefined,
      );
      throw isTransient(error.code) ? new Error(reason) : new UnrecoverableError(reason);
    }
  }

  /** Neither a restart nor waiting one's turn counts as an attempt. A step with a result has ended. */
  private isPutOff(job: Job, error: PgmusterError): boolean {
    return (
      !(error instanceof StepFailure) && (this.shutdown.aborted || mustWaitItsTurn(job, error))
    );
  }

  /** It reports ahead of the step's end, so that whoever sees a workflow finish also sees what it did. */
  private async attempt(job: Job, order: Order, log: Log, cancelled: AbortSignal): Promise<object> {
    const signal = AbortSignal.any([cancelled, this.shutdown]);
    let result: object;
    try {
      result = await this.perform(job, order, { log, signal, progress: progressOf(job) });
    } catch (thrown) {
      const error = explain(cancelled.aborted ? cancelled.reason : thrown);
      const hasEnded = isFinal(job, error) && !this.isPutOff(job, error);
      const failure = hasEnded ? await this.cleanUp(order, error, log) : error;
      if (hasEnded && !signal.aborted) await this.lookForFailover(order);
      await this.report(order, failure instanceof StepFailure);
      throw failure;
    }

    if (!traitsOf(order).keepsClientsWaiting?.(order.params)) await this.report(order);
    return result;
  }

  /** By the first heartbeat after a failure, the API decides whether a failover was its cause. */
  private async lookForFailover(order: Order): Promise<void> {
    const cluster = this.agent.clusters.get(order.cluster);
    const watch = cluster && this.remotes.watchOf(cluster);
    if (watch && cluster.remote!.servers.length > 1) {
      await succeedsWithin(LOOK_PATIENCE, watch.lookAnew());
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

  private async cleanUp(order: Order, failure: PgmusterError, log: Log): Promise<PgmusterError> {
    const { undoes } = traitsOf(order);
    if (!undoes) return failure;
    try {
      const cluster = this.sourceOf(order);
      const { ledger, shutdown: signal } = this;
      return await CLEAN_UPS[undoes]({ order, failure, cluster, ledger, log, signal });
    } catch (error) {
      log('warning', `cannot clean up: ${explain(error).message}`);
      return failure;
    }
  }

  /** The cluster with the repository that the job reads, which may be a mirror. */
  private sourceOf(order: Order): ClusterEntry {
    const { mirror } = order.params as { mirror?: string };
    const cluster = this.clusterOf(order);
    return mirror === undefined ? cluster : inMirror(cluster, mirror);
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
    const { job: name } = order;
    if (isHostJob(name)) {
      const reportAnew = (): Promise<void> => {
        const cluster = this.clusterOf(order);
        this.reporter.outbox.forget(cluster.name);
        return this.reporter.reportCatalog(cluster);
      };
      await HOST_HANDLERS[name]({ agent, workflowId, run, reportAnew });
      return {};
    }

    const cluster = this.sourceOf(order);
    const traits = traitsOf(order);
    const settings = await settingsOf(cluster, surroundings.log, {
      ...surroundings,
      limit: storagePatienceOf(cluster.settings),
    });
    using memory = this.memory.borrow(workflowId, run, traits.endsSharing === true);
    await using op = await openOperation(
      {
        ...settings,
        ...generationWishOf(traits, order.params, {
          own: settings.pgdata,
          scratch: await drillPathOf({ agent, workflowId, run }),
        }),
        maxRate: traits.fullSpeed ? undefined : settings.maxRate,
        // Waiting for a mirror would keep a backup from its turn.
        patience: traits.feedsMirror ? 0 : storagePatienceOf(settings),
        mayStaySealed: traits.feedsMirror === true,
        fallbacks: traits.heals ? fallbacksOf(cluster) : [],
      },
      surroundings,
    );
    const context: StepContext = {
      op,
      agent,
      cluster: { ...cluster, pgBin: await programsOfGeneration(op.repository, cluster.pgBin) },
      settings,
      workflowId,
      run,
      ledger,
      shared: memory.shared,
      isFinal: (error) => isFinal(job, error),
      earlier: async () => ({
        results: [...order.carried, ...Object.values(await job.getChildrenValues<unknown>())],
        failures: Object.values(await job.getIgnoredChildrenFailures()).map(decodeFailure),
      }),
    };
    return await (HANDLERS[name] as StepHandler<JobName>)(context, order.params);
  }

  private async report(order: Order, hasCleanedUp = false): Promise<void> {
    const cluster = this.agent.clusters.get(order.cluster);
    if (!cluster || isHostJob(order.job)) return;
    const { feedsMirror, changesHeartbeat, changesDescription } = traitsOf(order);
    if (changesDescription) this.reporter.reopen(cluster);
    await this.reporter.reportCatalog(cluster);
    if (feedsMirror || changesDescription) this.mirrors.nudge(cluster);
    if (changesHeartbeat || hasCleanedUp) await this.reporter.heartbeat().catch(() => {});
  }
}

/** Whether this failure ends the step for good. */
function isFinal(job: Job, error: unknown): boolean {
  return !isTransient(explain(error).code) || job.attemptsMade + 1 >= (job.opts.attempts ?? 1);
}

/** A job that never queues still waits for its own earlier attempt. */
function mustWaitItsTurn(job: Job, { code, facts }: PgmusterError): boolean {
  if (code !== 'LOCKED') return false;
  return (
    !traitsOf({ job: job.name }).neverQueues ||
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
