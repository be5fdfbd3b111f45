import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';

import {
  Inject,
  Injectable,
  type OnApplicationBootstrap,
  type OnModuleDestroy,
} from '@nestjs/common';

import type { MirrorStatus } from '#catalog/mirror-status';
import type { MeasuredSpace } from '#catalog/space';
import { explain, messageOf } from '#common/errors';
import type { ServiceLog } from '#common/service-log';
import { formatIsoTime } from '#common/time';
import { HOUR, SECOND } from '#common/units';
import { followWal, newestBackupIn, openFollower } from '#engine/mirror/mirror';
import { openOperation, type Surroundings } from '#engine/operation';

import type { ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';
import type { KnownMirrors } from './known-mirrors.js';
import { LiveFile } from './live-file.js';
import { placeOf, type MirrorEntry } from './mirror-entry.js';
import { RestoreLedger } from './restore-ledger.js';
import { SpaceWatch } from './space-watch.js';
import { LOG, SHUTDOWN } from './tokens.js';

const INTERVAL = 30 * SECOND;
const REOPEN = HOUR;

/** Has the WAL follow into one mirror. */
class Follower {
  status: MirrorStatus;
  readonly space: SpaceWatch;
  readonly ended: Promise<void>;

  private readonly stopped = new AbortController();
  private nudged = new AbortController();
  private nudges = 0;

  constructor(
    readonly cluster: ClusterEntry,
    readonly entry: MirrorEntry,
    private readonly known: KnownMirrors,
    { log, signal }: Surroundings,
  ) {
    const watchedSince = formatIsoTime(Date.now());
    this.status = {
      name: entry.name,
      watchedSince,
      caughtUpAt: null,
      lastBackupId: null,
      problem: null,
    };
    this.space = new SpaceWatch(entry.name);
    this.ended = this.persist({ log, signal: AbortSignal.any([signal, this.stopped.signal]) });
  }

  stop(): void {
    this.stopped.abort();
  }

  nudge(): void {
    this.nudges++;
    this.nudged.abort();
  }

  private async persist(surroundings: Surroundings): Promise<void> {
    const { log, signal } = surroundings;
    while (!signal.aborted) {
      try {
        await this.follow(surroundings);
      } catch (error) {
        const { message, hint } = explain(error);
        if (!signal.aborted && this.status.problem !== message) {
          log('warning', `the mirror "${this.entry.name}": ${message}. ${hint}`);
        }
        this.status = { ...this.status, problem: message };
        await this.rest(signal);
      }
    }
  }

  private async follow(surroundings: Surroundings): Promise<void> {
    const settings = await settingsOf(this.cluster, () => {});
    await using op = await openOperation({ ...settings, mayStaySealed: true }, surroundings);
    const mirror = await openFollower(op, await placeOf(this.entry, this.known));
    await this.known.add(this.entry.address);

    let lastBackupId: string | null = null;
    for (
      const until = Date.now() + REOPEN;
      Date.now() < until && !op.signal.aborted;
      await this.rest(op.signal)
    ) {
      const caughtUpAt = formatIsoTime(Date.now());
      // The mirror is told of a new format or generation as it is opened again.
      if (await op.repository.isOutdated()) return;
      await mirror.assertPresent();
      lastBackupId = await newestBackupIn(mirror, lastBackupId);
      this.status = { ...this.status, lastBackupId };
      await followWal(op, mirror);
      this.status = { ...this.status, caughtUpAt, problem: null };
      // The first time may take long, and the WAL must not wait for it.
      this.space
        .refresh(mirror, `${lastBackupId} ${this.nudges}`)
        .catch((error: unknown) => op.log('debug', messageOf(error)));
    }
  }

  private async rest(signal: AbortSignal): Promise<void> {
    await sleep(INTERVAL, undefined, {
      signal: AbortSignal.any([signal, this.nudged.signal]),
    }).catch(() => {});
    this.nudged = new AbortController();
  }
}

/** Has the WAL follow into each mirror of the agent's file. It needs neither queue nor API, and nothing waits for it. */
@Injectable()
export class MirrorKeeper implements OnApplicationBootstrap, OnModuleDestroy {
  private followers: Follower[] = [];

  constructor(
    private readonly file: LiveFile,
    private readonly ledger: RestoreLedger,
    @Inject(LOG) private readonly log: ServiceLog,
    @Inject(SHUTDOWN) private readonly shutdown: AbortSignal,
  ) {}

  onApplicationBootstrap(): void {
    this.file.on('change', () => this.followFile());
    this.followFile();
  }

  async onModuleDestroy(): Promise<void> {
    for (const follower of this.followers) follower.stop();
    await Promise.all(this.followers.map(({ ended }) => ended));
  }

  statusOf({ name }: ClusterEntry): MirrorStatus[] {
    return this.followers
      .filter(({ cluster }) => cluster.name === name)
      .map(({ status }) => status);
  }

  spaceOf({ name }: ClusterEntry): MeasuredSpace[] {
    return this.followers
      .filter(({ cluster }) => cluster.name === name)
      .flatMap(({ space }) => space.measured ?? []);
  }

  /** Has a cluster's mirrors looked at now, as after a workflow has added to them. */
  nudge({ name }: ClusterEntry): void {
    for (const follower of this.followers) if (follower.cluster.name === name) follower.nudge();
  }

  private followFile(): void {
    const before = this.followers;
    const essence = ({ name, settings }: ClusterEntry, entry: MirrorEntry): unknown => [
      name,
      settings,
      entry,
    ];
    this.followers = [...this.file.current.clusters.values()].flatMap((cluster) =>
      cluster.mirrors.map(
        (entry) =>
          before.find((old) =>
            isDeepStrictEqual(essence(old.cluster, old.entry), essence(cluster, entry)),
          ) ??
          new Follower(cluster, entry, this.ledger.mirrors, {
            log: this.log.with({ cluster: cluster.name }),
            signal: this.shutdown,
          }),
      ),
    );
    for (const old of before) if (!this.followers.includes(old)) old.stop();
  }
}
