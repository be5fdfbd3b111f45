import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';

import { Repeater } from '#common/concurrency';
import { explain } from '#common/errors';
import type { ServiceLog } from '#common/service-log';

import type { ClusterEntry } from '../agent-file.js';
import { WATCH_INTERVAL } from '../cluster-watch.js';
import { LiveFile } from '../live-file.js';
import { LOG, SHUTDOWN } from '../tokens.js';
import { RemoteWatch } from './remote-watch.js';

/** Keeps a watch for each remote cluster. Each has a loop of its own, so that none waits for another. */
@Injectable()
export class RemoteWatcher implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly watches = new Map<ClusterEntry, { watch: RemoteWatch; repeater: Repeater }>();

  constructor(
    private readonly file: LiveFile,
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

  watchOf(cluster: ClusterEntry): RemoteWatch | undefined {
    return this.watches.get(cluster)?.watch;
  }

  private watchOnly(clusters: readonly ClusterEntry[]): void {
    for (const [cluster, { repeater }] of this.watches) {
      if (clusters.includes(cluster)) continue;
      repeater.stop();
      this.watches.delete(cluster);
    }

    for (const cluster of clusters) {
      if (!cluster.remote || this.watches.has(cluster)) continue;
      const log = this.log.with({ cluster: cluster.name });
      const watch = new RemoteWatch(cluster, cluster.remote, { log, signal: this.signal });
      const onError = (error: unknown): void => log('debug', explain(error).message);
      const repeater = new Repeater(WATCH_INTERVAL, () => watch.look(), onError);
      this.watches.set(cluster, { watch, repeater });
    }
  }
}
