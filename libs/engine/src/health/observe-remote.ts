import { setTimeout as sleep } from 'node:timers/promises';

import type { ArchiverStatus } from '#catalog/archiver-status';
import type { ServerFacts } from '#catalog/health/evidence';
import type { StreamStatus } from '#catalog/stream-status';
import { PgmusterError, hasCode } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { MINUTE, SECOND } from '#common/units';
import { withDatabase, type ConnectionSettings } from '#postgres/client/connection-settings';
import { describeRemote, overRemote, type RemoteServer } from '#postgres/client/remote-server';
import type { Replication } from '#postgres/client/replication';
import { readReplicationState } from '#postgres/client/replication-state';
import { Session } from '#postgres/client/session';
import { isSilence } from '#postgres/client/silence';
import { sqlstateOf } from '#postgres/client/sqlstate';
import { standingIn } from '#postgres/client/standby-names';
import { recogniseArchiver } from '#postgres/conf/archiver';
import { parseHistory, segmentOnPath, type History } from '#postgres/wal/timeline';
import { parseSegmentName } from '#postgres/wal/wal-name';

import { DEFAULT_SLOT } from '../default-slot.js';
import type { Operation } from '../operation.js';
import { isStoredUpTo, runningStreams } from '../wal/stream-evidence.js';
import { lastHandedOver } from './handed-over.js';
import type { ServerObservation } from './observe-server.js';

type Looking = Pick<Operation, 'repository' | 'log' | 'signal'>;

/** A stream that is well stores within a second, and a request. */
const PATIENCE = 2.5 * SECOND;

/** A standby that has had no WAL for this long may have lost its primary. */
const QUIET = 15 * MINUTE;

const STARTING_UP = '57P03';

/** The archiver's own numbers need SQL, so it is judged only by what reaches the repository. */
const UNSEEN_ARCHIVER: ArchiverStatus = {
  backlog: 0,
  lagSeconds: 0,
  lastArchived: null,
  lastArchivedAt: null,
  lastArchivedAgeSeconds: null,
  failedCount: null,
  lastFailed: null,
  lastFailedAt: null,
  failing: false,
  error: null,
  jobError: null,
  stream: null,
};

/**
 * Looks at a server that is reached only by a replication connection. It notes how far the server's WAL
 * goes, and waits for the repository to have that. A server that cannot be asked is a fact, not an error.
 */
export async function observeRemoteServer(
  op: Looking,
  given: ConnectionSettings,
  slot: string | undefined,
  isStreamExpected = slot !== undefined,
): Promise<ServerObservation> {
  const connection = { ...given, variables: { PGCONNECT_TIMEOUT: '5', ...given.variables } };
  try {
    return await overRemote(op, connection, (link) =>
      observe(op, connection, link, slot ?? DEFAULT_SLOT, isStreamExpected),
    );
  } catch (error) {
    if (!hasCode(error, 'CONNECTION_FAILED', 'SESSION_LOST')) throw error;
    return unreachable(error);
  }
}

async function observe(
  op: Looking,
  connection: ConnectionSettings,
  link: Replication,
  slot: string,
  isStreamExpected: boolean,
): Promise<ServerObservation> {
  const { repository } = op;
  const server = await describeRemote(link);
  const { timeline, isStandby, systemIdentifier } = server;
  const { archiving, otherArchiver, isOwnArchiver } = await readArchiving(link, server);
  const facts = {
    state: isStandby ? 'standby' : 'primary',
    systemIdentifier: String(systemIdentifier),
    isStandby,
    archiving,
    otherArchiver,
    refusal: null,
  } as const;
  if (systemIdentifier !== repository.cluster.systemIdentifier) {
    return { facts, isRunning: true, archiver: UNSEEN_ARCHIVER, handedOver: null };
  }

  const history = parseHistory(timeline, timeline === 1 ? '' : await link.history(timeline));
  const isExpected = isStreamExpected || !isOwnArchiver;
  const stream = await probeRemoteStream(op, link, server, history, { slot, isExpected });
  const isStreamed = stream?.state === 'streaming' || stream?.state === 'behind';
  return {
    facts: {
      ...facts,
      doubt: isStandby
        ? ((await doubtOfLateness(op, link, server, history)) ??
          (await doubtOfStandby(op, connection, server, history)))
        : null,
    },
    isRunning: true,
    archiver: { ...UNSEEN_ARCHIVER, stream },
    handedOver: archiving === 'on' && !isStreamed ? await awaitHandOver(op, server, history) : null,
  };
}

/** The command may hold a secret, so it goes no further. */
async function readArchiving(
  link: Replication,
  { archives, majorVersion }: RemoteServer,
): Promise<Pick<ServerFacts, 'archiving' | 'otherArchiver'> & { isOwnArchiver: boolean }> {
  if (!archives) return { archiving: 'archive_mode is off', isOwnArchiver: false };
  const library = majorVersion >= 15 ? await link.show('archive_library') : '';
  const command = await link.show('archive_command');
  const { pushes, other, bypassesUs } = recogniseArchiver({ command, library });
  return {
    archiving: command + library === '' ? 'archive_command is empty' : 'on',
    otherArchiver: bypassesUs ? other : undefined,
    isOwnArchiver: pushes,
  };
}

/** Null if there is no sign of a stream, and none is expected. */
async function probeRemoteStream(
  { repository, signal }: Looking,
  link: Replication,
  { majorVersion, position, isStandby }: RemoteServer,
  history: History,
  { slot, isExpected }: { slot: string; isExpected: boolean },
): Promise<StreamStatus | null> {
  const askedAt = Date.now();
  const isRunning = (await runningStreams(repository)).includes(slot);
  const kept = majorVersion >= 15 ? await link.slotPosition(slot) : await lastStreamed(repository);
  const standing = isStandby
    ? 'unnamed'
    : standingIn(await link.show('synchronous_standby_names'), slot);
  const synchronous = standing === 'needed' || (isRunning && standing === 'preferred');
  if (!isRunning && kept === undefined && !isExpected && !synchronous) return null;

  const hasPassed = (): Promise<boolean> => isStoredUpTo(repository, history, position);
  let isCurrent = isRunning && (await hasPassed());
  const wasCurrent = isCurrent;
  for (let pause = 100; isRunning && !isCurrent && Date.now() - askedAt < PATIENCE; pause *= 1.5) {
    await sleep(pause, undefined, { signal });
    isCurrent = await hasPassed();
  }

  const waited = wasCurrent || synchronous ? 0 : (Date.now() - askedAt) / SECOND;
  // All of a standby's WAL need not be all commits so far.
  const hasAllCommits = isCurrent && !isStandby;
  return {
    slot,
    state: kept === null ? 'lost' : !isRunning ? 'stopped' : isCurrent ? 'streaming' : 'behind',
    synchronous,
    lagBytes: typeof kept === 'number' ? Math.max(0, position - kept) : null,
    storedUntil: hasAllCommits ? formatIsoTime(askedAt) : null,
    delaySeconds: hasAllCommits ? waited : null,
    problem: null,
  };
}

/** Before PostgreSQL 15 the slot cannot be seen. It keeps the WAL from about where a stream has come to. */
async function lastStreamed({
  stream,
  cluster,
}: Looking['repository']): Promise<number | undefined> {
  const name = (await stream.names()).at(-1);
  if (name === undefined) return undefined;
  const start = parseSegmentName(name, cluster.walSegmentSize).number * cluster.walSegmentSize;
  return start + ((await stream.read(name))?.length ?? 0);
}

/** The archiver's backlog cannot be seen, so it gets a moment for the last finished segment. */
async function awaitHandOver(
  { repository, signal }: Looking,
  { position, walSegmentSize }: RemoteServer,
  { timeline, ancestors }: History,
): Promise<string | null> {
  const forkedAt = ancestors.at(-1)?.until ?? null;
  const flushed = BigInt(position);
  const name = lastHandedOver({ timeline, forkedAt, flushed, ready: [] }, walSegmentSize);
  for (const deadline = Date.now() + PATIENCE; name && Date.now() < deadline;) {
    if ((await repository.wal.storedSize(name)) !== undefined) break;
    await sleep(PATIENCE / 10, undefined, { signal });
  }
  return name;
}

/** The repository has all WAL of a server that is behind it, which must not pass for a stream that is well. */
async function doubtOfLateness(
  { repository }: Looking,
  link: Replication,
  { position }: RemoteServer,
  history: History,
): Promise<ServerFacts['doubt']> {
  if (!(await isStoredUpTo(repository, history, position + 1))) return null;
  // It may have received that WAL since it was first asked.
  if ((await link.identify()).position > position) return null;
  return {
    message:
      'the server is in recovery, takes no writes, and has less WAL than the repository, so nothing is streamed from it',
    hint: 'If it was restored to a target and is to be the primary, run "SELECT pg_wal_replay_resume()" on it. If it is a standby, see its log.',
  };
}

/** Fresh WAL shows that a standby follows its primary. Without any, only SQL can. */
async function doubtOfStandby(
  op: Looking,
  connection: ConnectionSettings,
  { position, walSegmentSize }: RemoteServer,
  history: History,
): Promise<ServerFacts['doubt']> {
  const { stream, wal } = op.repository;
  const name = segmentOnPath(history, Math.floor((position - 1) / walSegmentSize), walSegmentSize);
  const receivedAt = (await wal.writtenAt(name)) ?? (await stream.read(name))?.writtenAt ?? 0;
  if (Math.abs(Date.now() - receivedAt) < QUIET) return null;

  try {
    await using session = await Session.open(withDatabase(connection), op);
    if ((await readReplicationState(session))?.receiver !== 'absent') return null;
    return {
      message: 'the standby receives nothing from its primary, so new commits are not stored',
      hint: "See the standby's log, or stream from the primary.",
    };
  } catch (error) {
    if (!(error instanceof PgmusterError)) throw error;
    return {
      message:
        'no new WAL has come from the standby, and it is not known whether it follows its primary',
      hint: 'If the primary is only idle, let the role connect to a database of the standby, so that it can be asked.',
    };
  }
}

function unreachable(error: PgmusterError): ServerObservation {
  const { message, hint } = error;
  const isAway = isSilence(error);
  const state = isAway ? 'stopped' : sqlstateOf(error) === STARTING_UP ? 'recovering' : 'primary';
  return {
    facts: {
      state,
      systemIdentifier: null,
      isStandby: false,
      archiving: null,
      refusal: null,
      doubt: { message: `the server cannot be asked: ${message}`, hint },
    },
    isRunning: !isAway,
    archiver: UNSEEN_ARCHIVER,
    handedOver: null,
  };
}
