import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';

import type { ArchiverStatus } from '#catalog/archiver-status';
import { Repeater } from '#common/concurrency';
import { explain } from '#common/errors';
import type { ServiceLog } from '#common/service-log';
import { MINUTE, SECOND } from '#common/units';
import { openOperation, type Surroundings } from '#engine/operation';
import { drainWal } from '#engine/wal/archive-job';
import { archiverStatus } from '#engine/wal/archiver-status';
import { readArchiverState, type ArchiverState } from '#postgres/backup-protocol';
import { runningPostmaster } from '#postgres/postmaster';
import { Session } from '#postgres/session';
import { backoff } from '#storage/retry';

import type { AgentFile, ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';
import { AGENT_FILE, LOG, SHUTDOWN } from './tokens.js';

const WATCH_INTERVAL = 5 * SECOND;
const LONGEST_PAUSE = MINUTE;

/** A backlog younger than this is the archiver at work. */
const STUCK_SECONDS = 10;

/** Watches each cluster's archiver. Its jobs run here, so that they need neither queue nor API. */
@Injectable()
export class ArchiveWatcher implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly watches = new Map<string, ClusterWatch>();
  private readonly repeaters: Repeater[] = [];

  constructor(
    @Inject(AGENT_FILE) private readonly agent: AgentFile,
    @Inject(LOG) private readonly log: ServiceLog,
    @Inject(SHUTDOWN) private readonly signal: AbortSignal,
  ) {}

  onApplicationBootstrap(): void {
    for (const cluster of this.agent.clusters.values()) {
      const { pgdata } = cluster.settings;
      if (pgdata === undefined) continue;

      const log = this.log.with({ cluster: cluster.name });
      const watch = new ClusterWatch(cluster, pgdata, { log, signal: this.signal });
      this.watches.set(cluster.name, watch);
      this.repeaters.push(
        new Repeater(
          WATCH_INTERVAL,
          () => watch.look(),
          (error) => log('debug', explain(error).message),
        ),
      );
    }
  }

  onModuleDestroy(): void {
    for (const repeater of this.repeaters) repeater.stop();
  }

  statusOf(cluster: string): ArchiverStatus | null {
    return this.watches.get(cluster)?.status ?? null;
  }
}

class ClusterWatch {
  private seen: ArchiverStatus | undefined;
  private queryError: string | undefined;
  private jobError: string | undefined;
  private job: Promise<void> | undefined;
  private failures = 0;
  private nextJobAt = 0;
  /** What the last job that succeeded had before it. */
  private drained: string | undefined;

  constructor(
    private readonly cluster: ClusterEntry,
    private readonly pgdata: string,
    private readonly surroundings: Surroundings,
  ) {}

  get status(): ArchiverStatus | undefined {
    return this.seen && { ...this.seen, jobError: this.jobError ?? this.queryError ?? null };
  }

  async look(): Promise<void> {
    const { pgdata } = this;
    // A directory without its server may be in the middle of a restore.
    const server = await runningPostmaster(pgdata);
    const status = await archiverStatus(pgdata, server && (await this.askServer(server.port)));
    if (status.failing && !this.seen?.failing) {
      this.surroundings.log(
        'warning',
        `the archiver is failing: ${status.error ?? status.lastFailed}`,
      );
    }
    this.seen = status;

    const isStuck = status.backlog > 0 && (status.failing || status.lagSeconds >= STUCK_SECONDS);
    // When the server cannot be asked what it has archived, the directory is swept by the clock.
    const position = this.queryError ? Math.floor(Date.now() / LONGEST_PAUSE) : status.lastArchived;
    const work = `${position} ${isStuck ? status.backlog : 0}`;
    if (!server || this.job || work === this.drained || Date.now() < this.nextJobAt) return;
    this.job = this.drain(work, isStuck).finally(() => (this.job = undefined));
  }

  private async askServer(localPort: number | undefined): Promise<ArchiverState | undefined> {
    try {
      const connection = { ...this.cluster.connection, localPort };
      await using session = await Session.open(connection, this.surroundings);
      this.queryError = undefined;
      return await readArchiverState(session);
    } catch (error) {
      this.queryError = explain(error).message;
      return undefined;
    }
  }

  private async drain(work: string, isStuck: boolean): Promise<void> {
    try {
      const settings = await settingsOf(this.cluster, () => {});
      await using op = await openOperation(settings, this.surroundings);
      await drainWal(op, {
        pgdata: this.pgdata,
        compress: settings.compressData ?? true,
        backlog: isStuck,
      });
      [this.drained, this.failures, this.jobError] = [work, 0, undefined];
    } catch (error) {
      this.jobError = explain(error).message;
      this.nextJobAt = Date.now() + backoff(++this.failures, WATCH_INTERVAL, LONGEST_PAUSE);
      this.surroundings.log(
        'warning',
        `the archive job failed, attempt ${this.failures}: ${this.jobError}`,
      );
    }
  }
}
