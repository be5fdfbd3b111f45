import { hostname } from 'node:os';

import { InjectQueue } from '@nestjs/bullmq';
import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';
import { Queue } from 'bullmq';

import { Repeater, succeedsWithin } from '#common/concurrency';
import { explain, type ErrorReport } from '#common/errors';
import { productVersion } from '#common/installation';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { REPORT_QUEUE } from '#workflows/names';
import { Outbox } from '#workflows/outbox';
import type { FollowedQueue } from '#workflows/queue-connection';
import {
  HEARTBEAT_INTERVAL,
  sendReport,
  type AgentReport,
  type Heartbeat,
} from '#workflows/reports';

import type { AgentFile, ClusterEntry } from './agent-file.js';
import { ArchiveWatcher } from './archive-watcher.js';
import { CatalogWatch } from './catalog-watch.js';
import { LiveFile } from './live-file.js';
import { MirrorKeeper } from './mirror-keeper.js';
import { RestoreLedger } from './restore-ledger.js';
import { patroniStatus, serverRole } from './server-role.js';
import { LOG, QUEUE, SHUTDOWN } from './tokens.js';

/** The command line changes repositories too. */
const CATALOG_POLL_INTERVAL = 15 * SECOND;

/** Tells the API that the agent lives, what its repositories hold, and when a job has moved. */
@Injectable()
export class Reporter implements OnApplicationBootstrap, OnModuleDestroy {
  readonly outbox: Outbox;

  private readonly send: (report: AgentReport) => Promise<void>;
  private readonly problems = new Map<string, ErrorReport>();
  private readonly watches = new WeakMap<ClusterEntry, CatalogWatch>();
  private readonly turns = new Map<string, Promise<void>>();
  private readonly repeaters: Repeater[] = [];

  constructor(
    private readonly file: LiveFile,
    @Inject(SHUTDOWN) private readonly shutdown: AbortSignal,
    @Inject(LOG) private readonly log: ServiceLog,
    @Inject(QUEUE) private readonly connection: FollowedQueue,
    @InjectQueue(REPORT_QUEUE) queue: Queue,
    private readonly archives: ArchiveWatcher,
    private readonly ledger: RestoreLedger,
    private readonly mirrors: MirrorKeeper,
  ) {
    this.send = (report) => sendReport(queue, report, this.agent.key);
    this.outbox = new Outbox(this.agent.name, this.send, (error) => this.warn(error));
  }

  private get agent(): AgentFile {
    return this.file.current;
  }

  async onApplicationBootstrap(): Promise<void> {
    const pollCatalogs = async (): Promise<void> => {
      for (const cluster of this.agent.clusters.values()) await this.reportCatalog(cluster);
    };

    this.file.on('change', () => void pollCatalogs());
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
      const watch =
        this.watches.get(cluster) ?? new CatalogWatch(cluster, this.log.with({ cluster: name }));
      this.watches.set(cluster, watch);
      await watch.read((state) => this.outbox.addCatalog(name, state));
      this.problems.delete(name);
    } catch (thrown) {
      const error = explain(thrown);
      if (!this.problems.has(name)) {
        this.log.with({ cluster: name, hint: error.hint })('warning', error.message);
      }
      this.problems.set(name, error.toReport());
    }
  }

  async heartbeat(): Promise<void> {
    const entries = [...this.agent.clusters.values()];
    const clusters = await Promise.all(entries.map((cluster) => this.describe(cluster)));
    const agent = { agent: this.agent.name, host: hostname(), version: productVersion() };
    await this.send({ kind: 'heartbeat', ...agent, clusters });
  }

  private async describe(cluster: ClusterEntry): Promise<Heartbeat['clusters'][number]> {
    const { name, settings, labels } = cluster;
    const patroni = cluster.patroni && (await patroniStatus(cluster.patroni, this.shutdown));
    const server = await serverRole(settings.pgdata);
    return {
      name,
      pgdata: settings.pgdata ?? null,
      ...server,
      labels,
      problem: this.problems.get(name) ?? null,
      archiver: this.archives.archiverOf(cluster),
      standby: server.role === 'standby' ? this.archives.standbyOf(cluster) : null,
      patroni,
      copies: await this.ledger.copies.of(name).catch(() => null),
      mirrors: this.mirrors.statusOf(cluster),
      keptShortage: this.archives.keptShortageOf(cluster),
      digest: this.outbox.digestOf(name),
    };
  }

  private warn(error: unknown): void {
    this.connection.log.failed('cannot report to the API', error);
  }
}
