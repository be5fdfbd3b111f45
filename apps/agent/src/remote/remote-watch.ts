import { setTimeout as sleep } from 'node:timers/promises';

import { unknownFact, type ServerFacts } from '#catalog/health/evidence';
import type { RemoteStatus } from '#catalog/remote-status';
import { succeedsWithin } from '#common/concurrency';
import { explain } from '#common/errors';
import { MINUTE, SECOND } from '#common/units';
import { judgeHosts } from '#engine/health/judge-hosts';
import { observeRemoteServer } from '#engine/health/observe-remote';
import type { ServerObservation } from '#engine/health/observe-server';
import { openRepository, type Surroundings } from '#engine/operation';
import { isRunning, type Answer, type Running } from '#postgres/client/choose-server';
import { survey } from '#postgres/client/survey';
import type { Repository } from '#repository/repository';
import type { Heartbeat } from '#workflows/reports';

import type { ClusterEntry } from '../agent-file.js';
import { settingsOf } from '../cluster-settings.js';
import type { RemoteEntry } from './remote-entry.js';

/** The first heartbeat waits this long for a look. Later ones wait for none, so no host holds up another's. */
const FIRST_PATIENCE = 3 * SECOND;

/** A server that hangs after it has answered the survey must not end the watch. */
const MAX_QUESTIONING = 15 * SECOND;

/** How long a stream gets to begin, after the agent's start or a failover, before it is reported as stopped. */
const STREAM_GRACE = 5 * SECOND;

/** The repository is opened anew this often, and sooner while the hosts seem to be of another cluster, as after pg_upgrade. */
const REOPEN = 15 * MINUTE;
const REOPEN_IN_DOUBT = 10 * SECOND;

const NO_SERVER: ServerFacts = {
  state: 'stopped',
  systemIdentifier: null,
  isStandby: false,
  archiving: null,
  refusal: null,
};

export type RemotePart = Pick<
  Heartbeat['clusters'][number],
  'role' | 'timeline' | 'server' | 'archiver' | 'remote'
>;

interface Sight {
  readonly status: RemoteStatus;
  readonly watched: Running | undefined;
  readonly observation: ServerObservation | undefined;
  /** Why the server that is watched has no observation. */
  readonly blindness?: { message: string; hint: string };
  /** By `performance.now`, which no setting of the clock moves. */
  readonly at: number;
}

/** Looks at the hosts of one remote cluster, and at its primary among them. */
export class RemoteWatch {
  private seen: Sight | undefined;
  private looking: Promise<void> | undefined;
  private open: { repository: Repository; at: number } | undefined;

  constructor(
    private readonly cluster: ClusterEntry,
    private readonly remote: RemoteEntry,
    private readonly surroundings: Surroundings,
  ) {}

  get handedOver(): string | null {
    return this.seen?.observation?.handedOver ?? null;
  }

  look(): Promise<void> {
    return (this.looking ??= this.observe().finally(() => (this.looking = undefined)));
  }

  /** A look that begins after this call. */
  async lookAnew(): Promise<void> {
    await this.looking?.catch(() => {});
    await this.look();
  }

  async describe(streamProblem: string | null): Promise<RemotePart> {
    if (!this.seen) await succeedsWithin(FIRST_PATIENCE, this.look());
    if (!this.seen) {
      const server = unknownFact({
        message: 'the hosts have not answered yet',
        hint: 'If this stays, check that the agent reaches them, and its repository.',
      });
      const remote = { servers: [], lack: null };
      return { role: 'stopped', timeline: null, server, archiver: null, remote };
    }

    const { status, watched, observation, blindness, at } = this.seen;
    const ageSeconds = (performance.now() - at) / SECOND;
    const archiver = observation?.archiver ?? null;
    const stream = archiver?.stream;
    return {
      role: watched?.state ?? 'stopped',
      timeline: watched?.timeline ?? null,
      server: blindness
        ? unknownFact(blindness)
        : { value: observation?.facts ?? NO_SERVER, ageSeconds },
      archiver: stream
        ? { ...archiver, stream: { ...stream, problem: streamProblem ?? stream.problem } }
        : archiver,
      remote: status,
    };
  }

  private async observe(): Promise<void> {
    const answers = await survey(this.remote.servers, 'replication', this.surroundings.log);
    const opening = this.repositoryFor(answers);
    const repository = await opening.catch(() => undefined);
    const { status, watched } = judgeHosts(answers, repository?.cluster.systemIdentifier);

    let observation: ServerObservation | undefined;
    let blindness: Sight['blindness'];
    try {
      if (watched) observation = await this.questionPatiently(await opening, watched);
    } catch (thrown) {
      const { message, hint } = explain(thrown);
      blindness = { message: `${watched!.address} cannot be judged: ${message}`, hint };
    }
    this.seen = { status, watched, observation, blindness, at: performance.now() };
  }

  private async questionPatiently(
    repository: Repository,
    server: Running,
  ): Promise<ServerObservation> {
    const isStopped = (seen?: ServerObservation): boolean =>
      seen?.archiver.stream?.state === 'stopped';
    const isNews = Boolean(this.cluster.stream) && !isStopped(this.seen?.observation);
    const deadline = performance.now() + (isNews ? STREAM_GRACE : 0);
    for (;;) {
      const observation = await this.question(repository, server);
      if (!isStopped(observation) || performance.now() >= deadline) return observation;
      await sleep(SECOND / 2, undefined, { signal: this.surroundings.signal });
    }
  }

  private async question(repository: Repository, server: Running): Promise<ServerObservation> {
    const { log } = this.surroundings;
    const signal = AbortSignal.any([
      this.surroundings.signal,
      AbortSignal.timeout(MAX_QUESTIONING),
    ]);
    const { settings, stream } = this.cluster;
    const asking = observeRemoteServer(
      { repository, log, signal },
      server.connection,
      settings.slot,
      Boolean(stream),
    );
    await succeedsWithin(MAX_QUESTIONING + SECOND, asking);
    signal.throwIfAborted();
    const observation = await asking;

    // A stream that has stopped has still stored what it was last seen to have.
    const { stream: now } = observation.archiver;
    const before = this.seen?.observation?.archiver.stream?.storedUntil ?? null;
    const kept = now && { ...now, storedUntil: now.storedUntil ?? before };
    return { ...observation, archiver: { ...observation.archiver, stream: kept } };
  }

  private async repositoryFor(answers: readonly Answer[]): Promise<Repository> {
    const { open } = this;
    const running = answers.filter(isRunning);
    const isOwn = (one: Running): boolean =>
      one.systemIdentifier === open?.repository.cluster.systemIdentifier;
    const isInDoubt =
      !running.every(isOwn) && !running.some((one) => one.state === 'primary' && isOwn(one));
    if (open && performance.now() - open.at < (isInDoubt ? REOPEN_IN_DOUBT : REOPEN)) {
      return open.repository;
    }
    const repository = await openRepository(await settingsOf(this.cluster, () => {}));
    this.open = { repository, at: performance.now() };
    return repository;
  }
}
