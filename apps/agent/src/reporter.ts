import { hostname } from 'node:os';

import { InjectQueue } from '@nestjs/bullmq';
import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';
import { Queue } from 'bullmq';

import { summarize } from '#catalog/backup-summary';
import { Repeater, succeedsWithin } from '#common/concurrency';
import { explain, messageOf, type ErrorReport } from '#common/errors';
import { productVersion } from '#common/installation';
import type { ServiceLog } from '#common/service-log';
import { MINUTE, SECOND } from '#common/units';
import { openRepository } from '#engine/operation';
import { assertAllReadable } from '#engine/validate/validate';
import { recoverableWindows } from '#engine/wal/coverage';
import type { Repository } from '#repository/repository';
import { REPORT_QUEUE } from '#workflows/names';
import { Outbox } from '#workflows/outbox';
import { HEARTBEAT_INTERVAL, sendReport, type Heartbeat } from '#workflows/reports';

import type { AgentFile, ClusterEntry } from './agent-file.js';
import { ArchiveWatcher } from './archive-watcher.js';
import { settingsOf } from './cluster-settings.js';
import { serverRole } from './server-role.js';
import { AGENT_FILE, LOG } from './tokens.js';

/** The command line changes repositories too. */
const CATALOG_POLL_INTERVAL = 15 * SECOND;

/** An open repository remembers its records, which spares a bucket a request for each. */
const REOPEN_INTERVAL = 15 * MINUTE;

/** Tells the API that the agent lives, what its repositories hold, and when a job has moved. */
@Injectable()
export class Reporter implements OnApplicationBootstrap, OnModuleDestroy {
  readonly outbox: Outbox;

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
    this.outbox = new Outbox(agent.name, queue, (error) => this.warn(error));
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

  /** Sends the logs too, and never fails. Reports of a cluster take turns, so that an older one cannot arrive last. */
  reportCatalog(cluster: ClusterEntry): Promise<void> {
    const turn = (this.turns.get(cluster.name) ?? Promise.resolve())
      .then(() => this.noteCatalog(cluster))
      .then(() => this.outbox.flush())
      .catch((error: unknown) => this.warn(error));
    this.turns.set(cluster.name, turn);
    return turn;
  }

  private async noteCatalog(cluster: ClusterEntry): Promise<void> {
    const { name } = cluster;
    try {
      await this.readCatalog(cluster);
      this.problems.delete(name);
    } catch (thrown) {
      const error = explain(thrown);
      if (!this.problems.has(name)) {
        this.log.with({ cluster: name, hint: error.hint })('warning', error.message);
      }
      this.problems.set(name, error.toReport());
    }
  }

  private async readCatalog(cluster: ClusterEntry): Promise<void> {
    const settings = await settingsOf(cluster, () => {});
    let open = this.repositories.get(cluster.name);
    if (!open || this.problems.has(cluster.name) || Date.now() - open.openedAt > REOPEN_INTERVAL) {
      open = { repository: await openRepository(settings), openedAt: Date.now() };
      this.repositories.set(cluster.name, open);
    }

    const { repository } = open;
    const catalog = await repository.records.load();
    const timelines = await recoverableWindows({ repository, arclogPath: settings.arclogPath });
    // The bare mount point of a repository that has gone looks like one without backups.
    await repository.assertPresent();
    this.outbox.addCatalog(cluster.name, { backups: catalog.backups.map(summarize), timelines });
    assertAllReadable(catalog);
  }

  private async heartbeat(): Promise<void> {
    const clusters: Heartbeat['clusters'] = [];
    for (const { name, settings, labels } of this.agent.clusters.values()) {
      clusters.push({
        name,
        pgdata: settings.pgdata ?? null,
        ...(await serverRole(settings.pgdata)),
        labels,
        problem: this.problems.get(name) ?? null,
        archiver: this.archives.statusOf(name),
        digest: this.outbox.digestOf(name),
      });
    }

    const agent = { agent: this.agent.name, host: hostname(), version: productVersion() };
    await sendReport(this.queue, { kind: 'heartbeat', ...agent, clusters });
  }

  private warn(error: unknown): void {
    this.log('warning', `cannot report to the API: ${messageOf(error)}`);
  }
}
