import type { ArchiverStatus } from '#catalog/archiver-status';
import { unknownFact, type Fact, type ServerFacts } from '#catalog/health/evidence';
import type { StandbyStatus } from '#catalog/membership';
import type { StreamStatus } from '#catalog/stream-status';
import { succeedsWithin } from '#common/concurrency';
import { explain } from '#common/errors';
import { MINUTE, SECOND } from '#common/units';
import { judgeStandby } from '#engine/backup/upstream';
import { observeServer, type ServerObservation } from '#engine/health/observe-server';
import { questionServer, type ServerAnswers } from '#engine/health/question-server';
import { openOperation, type Surroundings } from '#engine/operation';
import { readMarker } from '#engine/restore-marker';
import { drainWal } from '#engine/wal/archive-job';
import { switchWal } from '#postgres/client/backup-protocol';
import { expandSettings } from '#postgres/client/conninfo';
import { readReplicationState } from '#postgres/client/replication-state';
import { Session } from '#postgres/client/session';
import { readControlFile } from '#postgres/cluster/control-file';
import { runningPostmaster } from '#postgres/server/postmaster';
import { walFileKind } from '#postgres/wal/wal-name';
import { backoff } from '#storage/retry';

import type { ClusterEntry } from './agent-file.js';
import { settingsOf } from './cluster-settings.js';
import { serverRole, type RoleOnTimeline } from './server-role.js';

export const WATCH_INTERVAL = 5 * SECOND;
const LONGEST_PAUSE = MINUTE;

/** A backlog younger than this is the archiver at work. */
const STUCK_SECONDS = 10;

/** A heartbeat waits this long for a look, so that one hung disk does not silence the other clusters. */
const HEARTBEAT_PATIENCE = 3 * SECOND;

/** A connection that a firewall has swallowed must not end the watch. */
const MAX_QUESTIONING = 2 * MINUTE;

/** Looks at one cluster's server, and stores the WAL that its archiver leaves on this host. */
export class ClusterWatch {
  /** Unset unless the server is a standby. */
  standby: StandbyStatus | undefined;
  role: RoleOnTimeline = { role: 'stopped', timeline: null };

  /** `at` is by `performance.now`, which no setting of the clock moves. */
  private seen: (ServerObservation & { at: number }) | undefined;
  private blindness: { message: string; hint: string } = {
    message: 'the server has not been looked at yet',
    hint: 'If this stays, check that the data directory can be read, and that the server takes connections.',
  };
  private roleAtLook: string | undefined;
  private looking: Promise<void> | undefined;
  private refreshing: Promise<void> | undefined;
  private stream: StreamStatus | null = null;
  private queryError: string | undefined;
  private jobError: string | undefined;
  private job: Promise<void> | undefined;
  private failures = 0;
  private nextJobAt = 0;
  /** What the last job that succeeded had before it. */
  private drained: string | undefined;
  /** The last restore whose first segment was closed. */
  private archivedRestore: string | undefined;

  constructor(
    private readonly cluster: ClusterEntry,
    private readonly pgdata: string,
    private readonly surroundings: Surroundings,
  ) {}

  get status(): ArchiverStatus | undefined {
    return (
      this.seen && {
        ...this.seen.archiver,
        stream: this.stream,
        jobError: this.jobError ?? this.queryError ?? null,
      }
    );
  }

  get fact(): Fact<ServerFacts> {
    if (!this.seen) return unknownFact(this.blindness);
    return { value: this.seen.facts, ageSeconds: (performance.now() - this.seen.at) / SECOND };
  }

  get handedOver(): string | null {
    return this.seen?.handedOver ?? null;
  }

  /** For a heartbeat: reads the role anew, and looks at once if the server has started, stopped or been promoted. */
  async refresh(): Promise<void> {
    const catchUp = async (): Promise<void> => {
      this.role = await serverRole(this.pgdata);
      if (this.role.role !== this.roleAtLook) await this.looking?.catch(() => {});
      if (this.role.role !== this.roleAtLook) await this.look();
    };
    this.refreshing ??= catchUp().finally(() => (this.refreshing = undefined));
    await succeedsWithin(HEARTBEAT_PATIENCE, this.refreshing);
  }

  look(): Promise<void> {
    return (this.looking ??= this.observe().finally(() => (this.looking = undefined)));
  }

  private async observe(): Promise<void> {
    const { role } = await serverRole(this.pgdata);
    const before = this.seen;
    try {
      const seen = await observeServer(this.pgdata, (port) => this.askServer(port));
      this.seen = { ...seen, at: performance.now() };
    } catch (thrown) {
      const { message, hint } = explain(thrown);
      this.seen = undefined;
      this.blindness = { message: `the data directory cannot be read: ${message}`, hint };
      throw thrown;
    } finally {
      this.roleAtLook = role;
    }

    const { archiver: status, isRunning } = this.seen;
    if (!isRunning) this.stream = null;
    if (status.failing && !before?.archiver.failing) {
      this.surroundings.log(
        'warning',
        `the archiver is failing: ${status.error ?? status.lastFailed}`,
      );
    }

    const hasHandedOverSegment = walFileKind(this.seen.handedOver ?? '') === 'segment';
    if (this.seen.facts.archiving === 'on' && !hasHandedOverSegment) {
      await this.archiveRestoredTimeline().catch((error: unknown) =>
        this.surroundings.log('debug', explain(error).message),
      );
    }

    const isStuck = status.backlog > 0 && (status.failing || status.lagSeconds >= STUCK_SECONDS);
    // When the server cannot be asked what it has archived, the directory is swept by the clock.
    const position = this.queryError ? Math.floor(Date.now() / LONGEST_PAUSE) : status.lastArchived;
    const work = `${position} ${isStuck ? status.backlog : 0}`;
    // A directory without its server may be in the middle of a restore.
    if (!isRunning || this.job || work === this.drained || Date.now() < this.nextJobAt) return;
    this.job = this.drain(work, isStuck).finally(() => (this.job = undefined));
  }

  /**
   * Until a restore's new timeline has archived a segment, the repository shows the abandoned one as
   * the cluster's, and a quiet cluster may take hours to fill one. So its first is closed at once.
   */
  private async archiveRestoredTimeline(): Promise<void> {
    const { role, timeline } = await serverRole(this.pgdata);
    const marker = await readMarker(this.pgdata);
    const restore = `${timeline} ${marker?.landing?.from}`;
    const isRestored = marker?.landing && timeline === marker.landing.known + 1;
    if (role !== 'primary' || !isRestored || restore === this.archivedRestore) return;

    this.archivedRestore = restore;
    const localPort = (await runningPostmaster(this.pgdata))?.port;
    const limited = this.forOneQuestioning();
    await using session = await Session.open({ ...this.cluster.connection, localPort }, limited);
    await switchWal(session);
  }

  private forOneQuestioning(): Surroundings {
    const { log, signal } = this.surroundings;
    return { log, signal: AbortSignal.any([signal, AbortSignal.timeout(MAX_QUESTIONING)]) };
  }

  private async askServer(localPort: number | undefined): Promise<ServerAnswers> {
    const limited = this.forOneQuestioning();
    try {
      await using session = await Session.open({ ...this.cluster.connection, localPort }, limited);
      this.queryError = undefined;
      this.standby = await this.judgeAsStandby(session, limited);
      // A stream that the file asks for is missed even if it has never made its slot.
      const isExpected = Boolean(this.cluster.stream) && this.standby === undefined;
      const answers = await questionServer(session, this.cluster.settings.slot, isExpected);
      this.noteStream(answers.stream);
      return answers;
    } catch (error) {
      this.queryError = explain(error).message;
      this.standby = { problem: `it cannot be asked: ${this.queryError}`, lagBytes: null };
      throw error;
    }
  }

  private noteStream(now: StreamStatus | null): void {
    this.stream = now && {
      ...now,
      storedUntil: now.storedUntil ?? this.stream?.storedUntil ?? null,
    };
  }

  private async judgeAsStandby(
    session: Session,
    limited: Surroundings,
  ): Promise<StandbyStatus | undefined> {
    // With these in the agent file, the cluster's connection is its primary's.
    const { standbyHost: host, standbyPort: port } = this.cluster.settings;
    await using own =
      port === undefined
        ? undefined
        : await Session.open(
            { ...(await expandSettings(this.cluster.connection)), host, port },
            limited,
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
