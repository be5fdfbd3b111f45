import { hostname } from 'node:os';

import { InjectQueue } from '@nestjs/bullmq';
import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';
import { Queue } from 'bullmq';

import { OWN_READS } from '#catalog/formats';
import { Repeater, mapConcurrently, succeedsWithin } from '#common/concurrency';
import { explain, messageOf, type ErrorReport } from '#common/errors';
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
import { DirectoryWatch } from './directory-watch.js';
import { CopyKeeper } from './copy-keeper.js';
import { LiveFile } from './live-file.js';
import { MirrorKeeper } from './mirror-keeper.js';
import { RestoreLedger } from './restore-ledger.js';
import { patroniStatus } from './server-role.js';
import { LOG, QUEUE, SHUTDOWN } from './tokens.js';

/** The command line changes repositories too. */
const CATALOG_POLL_INTERVAL = 15 * SECOND;
const POLL_LANES = 4;
const POLL_PATIENCE = 5 * SECOND;

/** Tells the API that the agent lives, what its repositories hold, and when a job has moved. */
@Injectable()
export class Reporter implements OnApplicationBootstrap, OnModuleDestroy {
  readonly outbox: Outbox;

  private readonly send: (report: AgentReport) => Promise<void>;
  private readonly problems = new WeakMap<ClusterEntry, ErrorReport>();
  private readonly watches = new WeakMap<ClusterEntry, CatalogWatch>();
  private readonly turns = new WeakMap<ClusterEntry, Promise<void>>();
  private readonly polled = new WeakSet<ClusterEntry>();
  private readonly directories = new DirectoryWatch();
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
    private readonly namedCopies: CopyKeeper,
  ) {
    this.send = (report) => sendReport(queue, report, this.agent.key);
    this.outbox = new Outbox(this.agent.name, this.send, (error) => this.warn(error));
  }

  private get agent(): AgentFile {
    return this.file.current;
  }

  async onApplicationBootstrap(): Promise<void> {
    const pollCatalogs = (): Promise<void> => this.pollCatalogs();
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

  /** A repository that hangs is left behind, and is not asked again until it has answered. */
  private async pollCatalogs(): Promise<void> {
    const idle = [...this.agent.clusters.values()].filter((cluster) => !this.polled.has(cluster));
    await mapConcurrently(idle, POLL_LANES, (cluster) => {
      this.polled.add(cluster);
      const poll = this.reportCatalog(cluster).finally(() => this.polled.delete(cluster));
      return succeedsWithin(POLL_PATIENCE, poll);
    });
  }

  /** Sends the logs too, and never fails. Reports of a cluster take turns, so that an older one cannot arrive last. */
  reportCatalog(entry: ClusterEntry): Promise<void> {
    // A step goes on with the entry that it began with.
    const cluster = this.agent.clusters.get(entry.name) ?? entry;
    const turn = (this.turns.get(cluster) ?? Promise.resolve())
      .then(() => this.noteCatalog(cluster))
      .then(() => this.outbox.flush())
      .catch((error: unknown) => this.warn(error));
    this.turns.set(cluster, turn);
    return turn;
  }

  /** For a step that has changed which generations there are. */
  reopen({ name }: ClusterEntry): void {
    const cluster = this.agent.clusters.get(name);
    if (cluster) this.watches.get(cluster)?.reopen();
  }

  private async noteCatalog(cluster: ClusterEntry): Promise<void> {
    const { name } = cluster;
    try {
      const watch =
        this.watches.get(cluster) ?? new CatalogWatch(cluster, this.log.with({ cluster: name }));
      this.watches.set(cluster, watch);
      await watch.read((state) => {
        // The name may have been given another repository meanwhile.
        if (this.agent.clusters.get(name) === cluster) this.outbox.addCatalog(name, state);
      }, this.archives.handedOverOf(cluster));
      this.problems.delete(cluster);
      watch.measure().catch((error: unknown) => this.log('debug', messageOf(error)));
    } catch (thrown) {
      const error = explain(thrown);
      if (!this.problems.has(cluster)) {
        this.log.with({ cluster: name, hint: error.hint })('warning', error.message);
      }
      this.problems.set(cluster, error.toReport());
    }
  }

  async heartbeat(): Promise<void> {
    const entries = [...this.agent.clusters.values()];
    const clusters = await Promise.all(entries.map((cluster) => this.describe(cluster)));
    const agent = { agent: this.agent.name, host: hostname(), version: productVersion() };
    await this.send({ kind: 'heartbeat', ...agent, clock: Date.now(), reads: OWN_READS, clusters });
  }

  private async describe(cluster: ClusterEntry): Promise<Heartbeat['clusters'][number]> {
    const { name, settings, labels } = cluster;
    const patroni = cluster.patroni && (await patroniStatus(cluster.patroni, this.shutdown));
    const server = await this.archives.describe(cluster);
    const copies = await this.ledger.copies.of(name).catch(() => null);
    const watch = this.watches.get(cluster);
    return {
      name,
      pgdata: settings.pgdata ?? null,
      ...server,
      labels,
      problem: this.problems.get(cluster) ?? null,
      patroni,
      copies,
      directories: await this.directories.describe(cluster, copies ?? []),
      copySite: await this.namedCopies.siteOf(cluster),
      mirrors: this.mirrors.statusOf(cluster),
      catalogAgeSeconds: watch?.ageSeconds ?? null,
      storedBytes: watch?.storedBytes ?? null,
      space: [watch?.space.measured ?? [], this.mirrors.spaceOf(cluster)].flat(),
      digest: this.outbox.digestOf(name),
    };
  }

  private warn(error: unknown): void {
    this.connection.log.failed('cannot report to the API', error);
  }
}
