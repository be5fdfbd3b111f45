import type { RemoteServerStatus, RemoteStatus } from '#catalog/remote-status';
import {
  choosePrimary,
  isRunning,
  ownServers,
  standbyProblem,
  type Answer,
  type Running,
} from '#postgres/client/choose-server';

export interface Judgement {
  readonly status: RemoteStatus;
  /** The server whose facts stand for the cluster's. It is another cluster's if no host has this one. */
  readonly watched: Running | undefined;
}

/** What the answers of a cluster's hosts come to, for a heartbeat. A list of one may be a standby. */
export function judgeHosts(answers: readonly Answer[], identifier: bigint | undefined): Judgement {
  const own = ownServers(answers, identifier);
  const choice = choosePrimary(answers, identifier);
  const primary = 'server' in choice ? choice.server : undefined;
  const isAlone = answers.length === 1;

  const servers = answers.map((answer): RemoteServerStatus => {
    const { address, state } = answer;
    if (!isRunning(answer)) {
      return { address, state, timeline: null, problem: answer.error.message };
    }
    if (!own.includes(answer)) {
      return { address, state: 'other cluster', timeline: null, problem: null };
    }
    const problem = state === 'standby' && !isAlone ? standbyProblem(answer, primary) : null;
    return { address, state, timeline: answer.timeline, problem };
  });

  const running = answers.filter(isRunning);
  // So it is after pg_upgrade, also while a standby that has not been rebuilt is of the old cluster.
  const hasOnlyOtherPrimary =
    running.length === answers.length &&
    running.some(({ state }) => state === 'primary') &&
    own.every(({ state }) => state === 'standby');
  const stranger = identifier !== undefined && (own.length === 0 || hasOnlyOtherPrimary);
  const watched =
    primary ??
    (isAlone || stranger
      ? (running.find(({ state }) => state === 'primary') ?? running[0])
      : undefined);
  if (watched || 'server' in choice) return { status: { servers, lack: null }, watched };

  const { message, hint } = choice.refusal;
  const kind =
    own.filter(({ state }) => state === 'primary').length > 1 ? 'two primaries' : 'no primary';
  return { status: { servers, lack: { kind, message, hint } }, watched };
}
