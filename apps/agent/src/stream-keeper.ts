import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';

import { PgmusterError, explain } from '#common/errors';
import type { ServiceLog } from '#common/service-log';
import { SECOND } from '#common/units';
import { openOperation, openRepository, type Surroundings } from '#engine/operation';
import { DEFAULT_SLOT } from '#engine/default-slot';
import { streamFromHosts } from '#engine/stream/follow-hosts';
import { removeSlotEverywhere } from '#engine/stream/remove-everywhere';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { runningPostmaster } from '#postgres/server/postmaster';
import { storagePatienceOf } from '#settings/engine-settings';

import type { ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';
import { LiveFile } from './live-file.js';
import { RestoreLedger } from './restore-ledger.js';
import { LOG, SHUTDOWN } from './tokens.js';

const PAUSE = 2 * SECOND;

interface Kept {
  readonly cluster: ClusterEntry;
  readonly stop: AbortController;
  readonly ended: Promise<void>;
}

/** Streams the WAL of each cluster that asks for it, and removes the slot of one that no longer does. It needs neither queue nor API. */
@Injectable()
export class StreamKeeper implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly kept = new Map<string, Kept>();
  private readonly problems = new Map<string, string>();

  constructor(
    private readonly file: LiveFile,
    private readonly ledger: RestoreLedger,
    @Inject(LOG) private readonly log: ServiceLog,
    @Inject(SHUTDOWN) private readonly shutdown: AbortSignal,
  ) {}

  onApplicationBootstrap(): void {
    const follow = (): void => {
      const { clusters } = this.file.current;
      for (const { cluster } of this.kept.values()) {
        if (!clusters.has(cluster.name)) this.keep({ ...cluster, stream: false });
      }
      for (const cluster of clusters.values()) this.keep(cluster);
    };
    this.file.on('change', follow);
    follow();
  }

  async onModuleDestroy(): Promise<void> {
    for (const { stop } of this.kept.values()) stop.abort();
    await Promise.all(this.kept.values().map(({ ended }) => ended));
  }

  problemOf({ name }: ClusterEntry): string | null {
    return this.problems.get(name) ?? null;
  }

  /** Reading the file again must not hold commits up, unless the stream's own settings have changed. */
  private keep(cluster: ClusterEntry): void {
    const before = this.kept.get(cluster.name);
    const essence = ({ stream, settings, connection, remote }: ClusterEntry): object => ({
      stream,
      settings,
      servers: remote?.servers ?? connection,
    });
    if (before && isDeepStrictEqual(essence(before.cluster), essence(cluster))) return;

    before?.stop.abort();
    const stop = new AbortController();
    const signal = AbortSignal.any([stop.signal, this.shutdown]);
    const surroundings = { log: this.log.with({ cluster: cluster.name }), signal };
    const ended = (before?.ended ?? Promise.resolve()).then(() =>
      this.persist(cluster, surroundings),
    );
    this.kept.set(cluster.name, { cluster, stop, ended });
  }

  private async persist(cluster: ClusterEntry, surroundings: Surroundings): Promise<void> {
    const { log, signal } = surroundings;
    while (!signal.aborted) {
      try {
        return await this.run(cluster, surroundings);
      } catch (error) {
        const { message, hint } = explain(error);
        if (!signal.aborted && this.problems.get(cluster.name) !== message) {
          log('warning', `the stream: ${message}. ${hint}`);
        }
        this.problems.set(cluster.name, message);
        await sleep(PAUSE, undefined, { signal }).catch(() => {});
      }
    }
  }

  private async run(cluster: ClusterEntry, surroundings: Surroundings): Promise<void> {
    const { name, stream } = cluster;
    const remote = cluster.remote !== undefined;
    const settings = stream ? await settingsOf(cluster, () => {}) : undefined;
    const slot = settings && (cluster.settings.slot ?? DEFAULT_SLOT);

    // Only a slot that this agent made: another may be that of a stream on another host.
    const made = await this.ledger.slotOf(name);
    if (made !== undefined && made !== slot) {
      const repository = remote
        ? await openRepository(cluster.settings).catch(() => {})
        : undefined;
      await removeSlotEverywhere(surroundings, await serversOf(cluster), {
        slot: made,
        remote,
        systemIdentifier: repository?.cluster.systemIdentifier,
      });
      surroundings.log('notice', `removed the slot "${made}"`);
    }
    if (made !== slot) await this.ledger.noteSlot(name, slot);
    this.problems.delete(name);
    if (!settings || !slot) return;

    const servers = await serversOf(cluster);
    const patience = storagePatienceOf(settings);
    await using op = await openOperation(
      { ...settings, maxRate: undefined, jobs: 1, patience },
      surroundings,
    );
    await streamFromHosts(op, servers, {
      remote,
      slot,
      synchronous: stream === 'synchronous',
      compress: settings.compressData ?? true,
      onProblem: (problem) => {
        if (problem) this.problems.set(name, problem.message);
        else this.problems.delete(name);
      },
    });
  }
}

/** Without a port in its file, the agent learns it from the running server. */
async function serversOf({
  connection,
  settings,
  remote,
}: ClusterEntry): Promise<readonly ConnectionSettings[]> {
  if (remote) return remote.servers;
  const server =
    settings.pgdata === undefined ? undefined : await runningPostmaster(settings.pgdata);
  if (server) return [{ ...connection, localPort: server.port }];
  throw new PgmusterError('CLUSTER_NOT_READY', 'the server is not running', {
    hint: 'The agent waits for it.',
  });
}
