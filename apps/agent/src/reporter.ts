import { hash } from 'node:crypto';
import { hostname } from 'node:os';

import { InjectQueue } from '@nestjs/bullmq';
import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';
import { Queue } from 'bullmq';

import { summarize, type BackupSummary } from '#catalog/backup-summary';
import type { TimelineSummary } from '#catalog/windows';
import { Repeater, succeedsWithin } from '#common/concurrency';
import { explain, messageOf, type ErrorReport } from '#common/errors';
import { productVersion } from '#common/installation';
import type { ServiceLog } from '#common/service-log';
import { MINUTE, SECOND } from '#common/units';
import { recoverableWindows } from '#engine/wal/coverage';
import type { Repository } from '#repository/repository';
import { workflowOfJob } from '#workflows/flow';
import { REPORT_QUEUE } from '#workflows/names';
import { HEARTBEAT_INTERVAL, sendReport, type Report } from '#workflows/reports';

import { openRepository } from '#engine/operation';
import type { AgentFile, ClusterEntry } from './agent-file.js';
import { ArchiveWatcher } from './archive-watcher.js';
import { settingsOf } from './cluster-settings.js';
import { AGENT_FILE, LOG } from './tokens.js';

/** The command line changes repositories too. */
const CATALOG_POLL_INTERVAL = 15 * SECOND;

/** An API that has lost its database has the catalog again after this long. */
const CATALOG_RESEND_INTERVAL = 2 * MINUTE;

/** An open repository remembers its records, which spares a bucket a request for each. */
const REOPEN_INTERVAL = 15 * MINUTE;

/** Tells the API that the agent lives, what its repositories hold, and when a job has moved. */
@Injectable()
export class Reporter implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly sent = new Map<string, { digest: string; at: number }>();
  private readonly problems = new Map<string, ErrorReport>();
  private readonly repositories = new Map<string, { repository: Repository; openedAt: number }>();
  private readonly turns = new Map<string, Promise<void>>();
  private readonly repeaters: Repeater[] = [];

  constructor(
    @Inject(AGENT_FILE) private readonly agent: AgentFile,
    @Inject(LOG) private readonly log: ServiceLog,
    @InjectQueue(REPORT_QUEUE) private readonly queue: Queue,
    private readonly archives: ArchiveWatcher,
  ) {
    queue.on('error', (error) => this.warn(error));
  }

  async onApplicationBootstrap(): Promise<void> {
    const pollCatalogs = async (): Promise<void> => {
      for (const cluster of this.agent.clusters.values()) await this.reportCatalog(cluster);
    };

    // A cluster should appear together with its backups, but a dead mount must not hide the agent.
    await succeedsWithin(5 * SECOND, pollCatalogs());
    this.repeaters.push(
      new Repeater(
        HEARTBEAT_INTERVAL,
        () => this.heartbeat(),
        (error) => this.warn(error),
      ),
      new Repeater(CATALOG_POLL_INTERVAL, pollCatalogs, (error) => this.warn(error)),
    );
  }

  onModuleDestroy(): void {
    for (const repeater of this.repeaters) repeater.stop();
  }

  /** Never fails. Reports of one cluster take turns, so that an older one cannot arrive last. */
  reportCatalog(cluster: ClusterEntry): Promise<void> {
    const turn = (this.turns.get(cluster.name) ?? Promise.resolve())
      .then(() => this.sendCatalog(cluster))
      .catch((error: unknown) => this.warn(error));
    this.turns.set(cluster.name, turn);
    return turn;
  }

  reportJob(jobId: string | undefined): void {
    const workflowId = workflowOfJob(jobId);
    if (workflowId) {
      this.send({ kind: 'workflow', workflowId }).catch((error: unknown) => this.warn(error));
    }
  }

  private async sendCatalog(cluster: ClusterEntry): Promise<void> {
    const { name } = cluster;
    const catalog = await this.readCatalog(cluster).catch((thrown: unknown) => {
      const error = explain(thrown);
      if (!this.problems.has(name)) {
        this.log.with({ cluster: name, hint: error.hint })('warning', error.message);
      }
      this.problems.set(name, error.toReport());
    });
    if (!catalog) return;
    this.problems.delete(name);

    const digest = hash('sha256', JSON.stringify(catalog));
    const last = this.sent.get(name);
    if (last?.digest === digest && Date.now() - last.at < CATALOG_RESEND_INTERVAL) return;

    await this.send({ kind: 'catalog', agent: this.agent.name, cluster: name, ...catalog });
    this.sent.set(name, { digest, at: Date.now() });
  }

  private async readCatalog(
    cluster: ClusterEntry,
  ): Promise<{ backups: BackupSummary[]; timelines: TimelineSummary[] }> {
    const settings = await settingsOf(cluster, () => {});
    let open = this.repositories.get(cluster.name);
    if (!open || this.problems.has(cluster.name) || Date.now() - open.openedAt > REOPEN_INTERVAL) {
      open = { repository: await openRepository(settings), openedAt: Date.now() };
      this.repositories.set(cluster.name, open);
    }

    const { repository } = open;
    const { backups } = await repository.records.load();
    const timelines = await recoverableWindows({ repository, arclogPath: settings.arclogPath });
    // The bare mount point of a repository that has gone looks like one without backups.
    await repository.assertPresent();
    return { backups: backups.map(summarize), timelines };
  }

  private heartbeat(): Promise<void> {
    const clusters = [...this.agent.clusters.values()].map(({ name, settings, labels }) => ({
      name,
      pgdata: settings.pgdata,
      labels,
      problem: this.problems.get(name) ?? null,
      archiver: this.archives.statusOf(name),
    }));
    return this.send({
      kind: 'heartbeat',
      agent: this.agent.name,
      host: hostname(),
      version: productVersion(),
      clusters,
    });
  }

  private send(report: Report): Promise<void> {
    return sendReport(this.queue, report);
  }

  private warn(error: unknown): void {
    this.log('warning', `cannot report to the API: ${messageOf(error)}`);
  }
}
