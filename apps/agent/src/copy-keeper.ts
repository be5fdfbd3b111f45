import { Inject, Injectable, type OnModuleDestroy } from '@nestjs/common';

import { Repeater } from '#common/concurrency';
import { explain, messageOf } from '#common/errors';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { currentGeneration } from '#engine/named-copy/generations';
import { keepServing } from '#engine/named-copy/serving';
import { runningPostmaster } from '#postgres/server/postmaster';
import type { CopySite, NamedCopy } from '#workflows/copy-site';

import type { ClusterEntry } from './agent-file.js';
import { homeOf, type CopyEntry } from './copy-entry.js';
import { LiveFile } from './live-file.js';
import { LOG, SHUTDOWN } from './tokens.js';

const KEEP_INTERVAL = 5 * SECOND;

/**
 * Keeps the named copies running, and removes what a refresh that was cut off has left. It needs
 * neither the queue nor the repository, so the copies come back with their host.
 */
@Injectable()
export class CopyKeeper implements OnModuleDestroy {
  private readonly repeater: Repeater;
  /** By the copies' directories, as the file has them. */
  private readonly problems = new Map<string, string>();
  private readonly busy = new Set<string>();

  constructor(
    private readonly file: LiveFile,
    @Inject(LOG) private readonly log: ServiceLog,
    @Inject(SHUTDOWN) private readonly shutdown: AbortSignal,
  ) {
    const keepAll = async (): Promise<void> => {
      for (const cluster of file.current.clusters.values()) {
        // One that takes long to start must not hold the others up.
        for (const copy of cluster.copies) void this.keep(cluster, copy);
      }
    };
    this.repeater = new Repeater(KEEP_INTERVAL, keepAll, () => {});
  }

  onModuleDestroy(): void {
    this.repeater.stop();
  }

  /** For a heartbeat. It never fails. */
  async siteOf(cluster: ClusterEntry): Promise<CopySite> {
    return {
      restoreRoots: [...this.file.current.restoreRoots],
      named: await Promise.all(cluster.copies.map((copy) => this.describe(cluster, copy))),
    };
  }

  private async describe(cluster: ClusterEntry, copy: CopyEntry): Promise<NamedCopy> {
    const { name, directory, port } = copy;
    try {
      const current = await currentGeneration(await homeOf(cluster, copy));
      const server = current && (await runningPostmaster(current.pgdata));
      return {
        name,
        directory,
        // A new port in the file counts from the next refresh.
        port: server?.port ?? current?.refresh?.port ?? port,
        running: server !== undefined,
        problem: server ? null : (this.problems.get(directory) ?? null),
        current: current?.refresh ?? null,
      };
    } catch (error) {
      return { name, directory, port, running: false, problem: messageOf(error), current: null };
    }
  }

  private async keep(cluster: ClusterEntry, copy: CopyEntry): Promise<void> {
    const { name, directory } = copy;
    if (this.busy.has(directory)) return;
    this.busy.add(directory);
    const log = this.log.with({ cluster: cluster.name });
    try {
      await keepServing(await homeOf(cluster, copy), log, this.shutdown);
      this.problems.delete(directory);
    } catch (thrown) {
      if (this.shutdown.aborted) return;
      const { message, hint } = explain(thrown);
      if (this.problems.get(directory) !== message) {
        log.with({ hint })('warning', `cannot keep the copy "${name}" running: ${message}`);
      }
      this.problems.set(directory, message);
    } finally {
      this.busy.delete(directory);
    }
  }
}
