import type { ArchiverStatus } from '#catalog/archiver-status';
import type { StandbyStatus } from '#catalog/membership';
import type { StreamStatus } from '#catalog/stream-status';
import { explain } from '#common/errors';
import { MINUTE, SECOND } from '#common/units';
import { judgeStandby } from '#engine/backup/upstream';
import { openOperation, type Surroundings } from '#engine/operation';
import { probeStream } from '#engine/stream/slot';
import { drainWal } from '#engine/wal/archive-job';
import { archiverStatus } from '#engine/wal/archiver-status';
import { readArchiverState, type ArchiverState } from '#postgres/client/backup-protocol';
import { expandSettings } from '#postgres/client/conninfo';
import { readReplicationState } from '#postgres/client/replication-state';
import { Session } from '#postgres/client/session';
import { readControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';
import { backoff } from '#storage/retry';

import type { ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';

export const WATCH_INTERVAL = 5 * SECOND;
const LONGEST_PAUSE = MINUTE;

/** A backlog younger than this is the archiver at work. */
const STUCK_SECONDS = 10;

/** Looks at one cluster's server, and stores the WAL that its archiver leaves on this host. */
export class ClusterWatch {
  /** Unset unless the server is a standby. */
  standby: StandbyStatus | undefined;

  private seen: ArchiverStatus | undefined;
  private stream: StreamStatus | null = null;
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
    return (
      this.seen && {
        ...this.seen,
        stream: this.stream,
        jobError: this.jobError ?? this.queryError ?? null,
      }
    );
  }

  async look(): Promise<void> {
    const { pgdata } = this;
    // A directory without its server may be in the middle of a restore.
    const server = await runningPostmaster(pgdata);
    if (!server) this.stream = null;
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
      this.standby = await this.judgeAsStandby(session);
      // A stream that the file asks for is missed even if it has never made its slot.
      const isExpected = Boolean(this.cluster.stream) && this.standby === undefined;
      this.noteStream(await probeStream(session, this.cluster.settings.slot, isExpected));
      return await readArchiverState(session);
    } catch (error) {
      this.queryError = explain(error).message;
      this.standby = { problem: `it cannot be asked: ${this.queryError}`, lagBytes: null };
      return undefined;
    }
  }

  private noteStream(now: StreamStatus | null): void {
    this.stream = now && {
      ...now,
      storedUntil: now.storedUntil ?? this.stream?.storedUntil ?? null,
    };
  }

  private async judgeAsStandby(session: Session): Promise<StandbyStatus | undefined> {
    // With these in the agent file, the cluster's connection is its primary's.
    const { standbyHost: host, standbyPort: port } = this.cluster.settings;
    await using own =
      port === undefined
        ? undefined
        : await Session.open(
            { ...(await expandSettings(this.cluster.connection)), host, port },
            this.surroundings,
          ).catch(() => undefined);
    const state = await readReplicationState(own ?? session);
    return state && judgeStandby(state, (await readControlFile(this.pgdata)).walSegmentSize);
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
      this.drained = work;
      this.failures = 0;
      this.jobError = undefined;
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
