import { GIB, SECOND, formatDuration, formatSize } from '#common/units';

import { AFTER_PG_UPGRADE } from '../generations.js';
import type { StreamStatus } from '../stream-status.js';
import { valueOf, type Evidence, type Member, type ServerState } from './evidence.js';
import { MAX_FACT_AGE } from './limits.js';
import type { HealthReason } from './reason.js';
import { reasonsOfRemote } from './remote-reasons.js';

const OUT_OF_SERVICE: Readonly<
  Record<Exclude<ServerState, 'primary' | 'standby'>, Omit<HealthReason, 'severity'>>
> = {
  stopped: {
    code: 'SERVER_STOPPED',
    message: 'the server is stopped',
    hint: 'Start it. Until then it is not backed up, and its last commits may be on that host alone.',
  },
  recovering: {
    code: 'SERVER_STOPPED',
    message: 'the server is starting or recovering, and takes no writes yet',
    hint: "Wait for it, or see the server's log.",
  },
  paused: {
    code: 'SERVER_PAUSED',
    message: 'the server is paused in recovery',
    hint: 'If its data is right, run "SELECT pg_wal_replay_resume()" on it. If a restore went to the wrong moment, restore again or undo it.',
  },
  'half restored': {
    code: 'RESTORE_UNFINISHED',
    message: 'a restore of the data directory has not finished',
    hint: 'If none is running, run the restore again, or undo it.',
  },
};

/** Where an agent can do it, nobody needs to log in to the host. */
const IN_A_FLEET: Partial<Record<ServerState, Pick<HealthReason, 'hint'>>> = {
  stopped: {
    hint: `${OUT_OF_SERVICE.stopped.hint} If pg_upgrade has moved the cluster, leave this directory stopped, and put the new pgdata and pgBin into the agent file.`,
  },
  paused: {
    hint: 'If its data is right, "pgmuster fleet open" ends the pause. If a restore went to the wrong moment, restore again or undo it.',
  },
};

/** Whether the servers run, and their WAL is on its way to the repository. */
export function* reasonsOfServers({
  members,
  repository,
  fleet,
}: Evidence): Generator<HealthReason> {
  // What a silent agent last said is out of date, and its silence is a reason already.
  const hosts = members.filter(({ online, role }) => online && role !== 'none');
  const hasPrimary = hosts.some((host) => stateOf(host) === 'primary');
  const ownIdentifier = valueOf(repository)?.findings?.systemIdentifier;

  for (const host of hosts) {
    const facts = valueOf(host.server);
    const state = stateOf(host);
    const on = (reason: HealthReason): HealthReason =>
      host.name === null
        ? reason
        : { ...reason, message: `on ${host.name}, ${reason.message}`, about: host.name };

    if (host.remote) yield* reasonsOfRemote(host.remote);
    // A backup host says itself why it has no server, or that it does not know yet.
    const isTold = host.remote && (host.remote.lack !== null || !facts);
    if (state !== 'primary' && state !== 'standby' && !isTold) {
      // A command on a standby's host cannot see the primary, which is for its own host to watch.
      const isSpare = hasPrimary || (fleet === null && facts?.isStandby);
      const own = fleet && !facts?.isStandby ? IN_A_FLEET[state] : undefined;
      yield on({ ...OUT_OF_SERVICE[state], ...own, severity: isSpare ? 'warning' : 'critical' });
    }
    if (ownIdentifier && (facts?.systemIdentifier ?? ownIdentifier) !== ownIdentifier) {
      const afterUpgrade = fleet
        ? `If it has been through pg_upgrade, POST /v1/clusters/${fleet.cluster}/generations goes on with it.`
        : AFTER_PG_UPGRADE;
      yield on({
        code: 'WRONG_CLUSTER',
        severity: state === 'primary' || !hasPrimary ? 'critical' : 'warning',
        message: `the ${host.remote ? 'server' : 'data directory'} is not of the repository's cluster, so the backups are of another`,
        hint: `Check ${host.remote ? 'host, port' : 'pgdata'} and backupPath. ${afterUpgrade} Any other cluster needs a repository of its own.`,
      });
      // No stream is tried on it, so its archive_mode says nothing yet.
      if (host.remote) continue;
    }
    yield* reasonsOfDoubt(host).map(on);
    if (host === members[0] || state === 'primary') yield* reasonsOfArchiver(host);
  }

  const isPrimarySeen =
    hasPrimary || hosts.some(({ server, remote }) => remote || valueOf(server)?.archiving);
  const isExplained =
    members.some(({ online }) => !online) || hosts.some((host) => stateOf(host) !== 'standby');
  if (fleet && !isPrimarySeen && !isExplained) {
    yield {
      code: 'STATE_UNKNOWN',
      severity: 'warning',
      message: 'no agent sees a primary, so it is not known whether one runs and archives',
      hint: "Run an agent with pgdata on the primary's host, or promote a standby if the primary is lost.",
    };
  }
}

/** An agent up to 0.2.0 tells only the role. */
function stateOf({ server, role }: Member): ServerState {
  return valueOf(server)?.state ?? (role === 'none' ? 'stopped' : role);
}

function* reasonsOfDoubt({ server }: Member): Generator<HealthReason> {
  if (!server) return;
  const doubt = { code: 'STATE_UNKNOWN', severity: 'warning' } as const;
  if ('unknown' in server) {
    yield { ...doubt, ...server.unknown };
  } else if (server.ageSeconds * SECOND > MAX_FACT_AGE) {
    yield {
      ...doubt,
      message: `the server and its disk have not answered for ${formatDuration(server.ageSeconds * SECOND)}`,
      hint: 'Check that the server takes connections, and that the data directory can be read.',
    };
  } else if (server.value.doubt) {
    yield { ...doubt, ...server.value.doubt };
  } else if (server.value.refusal !== null) {
    yield {
      ...doubt,
      message: `the server cannot be asked whether it archives: ${server.value.refusal}`,
      hint: 'Check the connection settings and pg_hba.conf. A password must be in a password file.',
    };
  }
}

function* reasonsOfArchiver({ server, archiver }: Member): Generator<HealthReason> {
  const archiving = valueOf(server)?.archiving ?? 'on';
  if (archiving !== 'on') {
    yield* reasonsWithoutArchiver(archiving, archiver?.stream);
  } else if (archiver?.failing) {
    yield {
      code: 'ARCHIVER_FAILING',
      severity: 'critical',
      message: `the archiver is failing, with ${archiver.backlog} file(s) waiting${archiver.error ? `: ${archiver.error}` : ''}`,
      hint: 'Run "pgmuster check" on its host, before WAL fills the disk.',
    };
  }
  if (!archiver?.stream) return;
  const other = valueOf(server)?.otherArchiver;
  for (const reason of reasonsOfStream(archiver.stream)) {
    const isCutOff = other !== undefined && archiver.stream.state !== 'behind';
    yield isCutOff ? withoutOtherWay(reason, other) : reason;
  }
}

/** Beside another tool, no archiver of ours makes up for a stream that is away. */
function withoutOtherWay(reason: HealthReason, other: string): HealthReason {
  return {
    ...reason,
    severity: 'critical',
    message: `${reason.message}; archive_command serves only ${other}, so no new commit reaches the repository`,
    hint: 'Start the stream, or see its log. If it has lost its slot, take a backup then. docs/switching.md has the other ways.',
  };
}

/** A stream is then the only way for WAL into the repository. */
function* reasonsWithoutArchiver(
  cause: string,
  stream: StreamStatus | null | undefined,
): Generator<HealthReason> {
  if (stream?.state === 'streaming' || stream?.state === 'behind') return;
  if (stream?.state === 'lost') {
    yield {
      code: 'WAL_GAP',
      severity: 'critical',
      message: `the server has removed WAL that the stream had not stored, and ${cause}`,
      hint: 'Start the stream, which makes a new slot, and then take a backup. Nothing in between can be restored.',
    };
    return;
  }
  yield {
    code: 'ARCHIVING_OFF',
    severity: 'critical',
    message: `${cause}${stream ? ' and no stream runs' : ''}, so no new commit is archived`,
    hint: stream
      ? 'Start the stream of a remote cluster. For any other, set archive_mode and archive_command again, restart, and take a backup.'
      : 'Set archive_mode and archive_command again; archive_mode needs a restart. Then take a backup.',
  };
}

function* reasonsOfStream({
  slot,
  state,
  synchronous,
  lagBytes,
  problem,
}: StreamStatus): Generator<HealthReason> {
  if (state === 'streaming') return;
  const holdsUp = synchronous && state !== 'behind';
  const kept =
    lagBytes === null ? '' : `, and its slot "${slot}" keeps ${formatSize(lagBytes)} of WAL`;
  const what = {
    behind: `is behind${kept}`,
    stopped: `is not running${kept || `, and has no slot "${slot}"`}`,
    lost: `has lost its slot "${slot}"`,
  }[state];
  yield {
    code: 'STREAM_BEHIND',
    severity: holdsUp || (lagBytes ?? 0) > GIB ? 'critical' : 'warning',
    message: `${holdsUp ? 'commits wait, since ' : ''}the stream ${what}${problem ? `: ${problem}` : ''}`,
    hint: holdsUp
      ? 'Start it, or see its log; unless it is remote, it needs archive_mode on. To let commits go on without it, take it out of synchronous_standby_names and reload.'
      : 'Start it, or see its log. If it is no longer wanted, let it catch up once, since its slot may keep WAL that the repository lacks. Then run "pgmuster stream --drop-slot", before the slot fills the disk.',
  };
}
