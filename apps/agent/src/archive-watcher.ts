import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';

import type { StandbyStatus } from '#catalog/membership';
import { Repeater } from '#common/concurrency';
import { explain } from '#common/errors';
import type { ServiceLog } from '#common/service-log';
import type { Heartbeat } from '#workflows/reports';

import type { ClusterEntry } from './agent-file.js';
import { ClusterWatch, WATCH_INTERVAL } from './cluster-watch.js';
import { KeptWatch, KEPT_WATCH_INTERVAL } from './kept-watch.js';
import { LastWalWatch, LAST_WAL_INTERVAL } from './last-wal-watch.js';
import { LiveFile } from './live-file.js';
import { RemoteWatcher } from './remote/remote-watcher.js';
import { StreamKeeper } from './stream-keeper.js';
import { LOG, SHUTDOWN } from './tokens.js';

type ServerPart = Pick<
  Heartbeat['clusters'][number],
  'role' | 'timeline' | 'server' | 'archiver' | 'standby' | 'keptShortage' | 'remote'
>;

const JUST_DEMOTED: StandbyStatus = {
  problem: 'it has only just become a standby',
  lagBytes: null,
};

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
    private readonly remotes: RemoteWatcher,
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

  /** A heartbeat's part on the cluster's server. */
  async describe(cluster: ClusterEntry): Promise<ServerPart> {
    const remote = this.remotes.watchOf(cluster);
    if (remote) return remote.describe(this.streams.problemOf(cluster));

    const watches = this.watches.get(cluster);
    if (!watches) return { role: 'none', timeline: null, archiver: null };

    const { watch, kept } = watches;
    await watch.refresh();
    const { status = null, standby = JUST_DEMOTED, role, fact } = watch;
    const problem = this.streams.problemOf(cluster);
    return {
      ...role,
      server: fact,
      archiver: status?.stream ? { ...status, stream: { ...status.stream, problem } } : status,
      standby: role.role === 'standby' ? standby : null,
      keptShortage: kept.shortage,
    };
  }

  /** The last WAL file that the cluster's server was seen to be done with. */
  handedOverOf(cluster: ClusterEntry): string | null {
    return (this.watches.get(cluster)?.watch ?? this.remotes.watchOf(cluster))?.handedOver ?? null;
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
