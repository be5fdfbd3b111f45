import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';

import type { ArchiverStatus } from '#catalog/archiver-status';
import type { KeptShortage } from '#catalog/kept-room';
import type { StandbyStatus } from '#catalog/membership';
import { Repeater } from '#common/concurrency';
import { explain } from '#common/errors';
import type { ServiceLog } from '#common/service-log';

import type { ClusterEntry } from './agent-file.js';
import { ClusterWatch, WATCH_INTERVAL } from './cluster-watch.js';
import { KeptWatch, KEPT_WATCH_INTERVAL } from './kept-watch.js';
import { LastWalWatch, LAST_WAL_INTERVAL } from './last-wal-watch.js';
import { LiveFile } from './live-file.js';
import { StreamKeeper } from './stream-keeper.js';
import { LOG, SHUTDOWN } from './tokens.js';

/** Watches each cluster's server. Its jobs run here, so that they need neither queue nor API. */
@Injectable()
export class ArchiveWatcher implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly watches = new Map<
    ClusterEntry,
    { watch: ClusterWatch; kept: KeptWatch; repeaters: Repeater[] }
  >();

  constructor(
    private readonly file: LiveFile,
    private readonly streams: StreamKeeper,
    @Inject(LOG) private readonly log: ServiceLog,
    @Inject(SHUTDOWN) private readonly signal: AbortSignal,
  ) {}

  onApplicationBootstrap(): void {
    const follow = (): void => this.watchOnly([...this.file.current.clusters.values()]);
    this.file.on('change', follow);
    follow();
  }

  onModuleDestroy(): void {
    this.watchOnly([]);
  }

  archiverOf(cluster: ClusterEntry): ArchiverStatus | null {
    const status = this.watches.get(cluster)?.watch.status;
    if (!status?.stream) return status ?? null;
    return { ...status, stream: { ...status.stream, problem: this.streams.problemOf(cluster) } };
  }

  standbyOf(cluster: ClusterEntry): StandbyStatus {
    return (
      this.watches.get(cluster)?.watch.standby ?? {
        problem: 'it has only just become a standby',
        lagBytes: null,
      }
    );
  }

  keptShortageOf(cluster: ClusterEntry): KeptShortage | null {
    return this.watches.get(cluster)?.kept.shortage ?? null;
  }

  private watchOnly(clusters: readonly ClusterEntry[]): void {
    for (const [cluster, { repeaters }] of this.watches) {
      if (clusters.includes(cluster)) continue;
      for (const repeater of repeaters) repeater.stop();
      this.watches.delete(cluster);
    }

    for (const cluster of clusters) {
      const { pgdata } = cluster.settings;
      if (pgdata === undefined || this.watches.has(cluster)) continue;

      const surroundings = { log: this.log.with({ cluster: cluster.name }), signal: this.signal };
      const onError = (error: unknown): void => surroundings.log('debug', explain(error).message);
      const watch = new ClusterWatch(cluster, pgdata, surroundings);
      const lastWal = new LastWalWatch(cluster, pgdata, surroundings);
      const kept = new KeptWatch(cluster, pgdata, surroundings.log);
      const repeaters = [
        new Repeater(WATCH_INTERVAL, () => watch.look(), onError),
        new Repeater(LAST_WAL_INTERVAL, () => lastWal.look(), onError),
        new Repeater(KEPT_WATCH_INTERVAL, () => kept.look(), onError),
      ];
      this.watches.set(cluster, { watch, kept, repeaters });
    }
  }
}
