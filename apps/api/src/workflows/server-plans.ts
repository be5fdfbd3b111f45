/** The workflows that open a paused restore, and that start a stopped server. */
import { PgmusterError } from '#common/errors';
import type { RequestFields } from '#settings/table';
import { waysOn, type DirectoryStatus, type WayOn } from '#workflows/directory-status';
import { graphOf } from '#workflows/graphs';
import { RESTORE_PATIENCE } from '#workflows/jobs';
import type { RestoreParams } from '#workflows/restore-steps';

import type { Member, Placement } from '../clusters/clusters.service.js';
import { assertNoOtherPrimary, assertOneHost, placeOn } from '../clusters/members.js';
import { membersToRestore } from './patroni-members.js';
import type { Plan } from './plan.js';

type Request = RequestFields<'open'>;

export function planOpen(own: Placement, request: Request): Plan {
  const isHeld = own.members.some(({ online, patroni }) => online && patroni?.restore);
  if (!isHeld || request.pgdata !== undefined) return planOnOneHost('open', own, request);

  // Opening the leader alone would leave its replicas stopped, and Patroni paused.
  const { members, reason } = membersToRestore(own);
  const cluster = placeOn(own, members[0]!.agent);
  if ((request.agent ?? cluster.agent) !== cluster.agent) {
    throw new PgmusterError('CONFLICT', `the restored leader is on the agent ${cluster.agent}`, {
      facts: { cluster: own.name, agent: request.agent },
      hint: 'Leave `agent` out.',
    });
  }
  const graph = graphOf('open', { ...paramsOf(request), members });
  return { kind: 'open', cluster, request, graph, posting: { moves: 0, reason } };
}

export function planOnOneHost(kind: 'open' | 'start', own: Placement, request: Request): Plan {
  const cluster = placeOn(own, request.agent ?? agentFor(kind, own, request));
  const member = assertKnowsPauses(cluster);
  const isOwn = (request.pgdata ?? cluster.pgdata) === cluster.pgdata;
  if (isOwn && !directoryOf(member, request)?.isStandby) assertNoOtherPrimary(cluster);
  return { kind, cluster, request, graph: graphOf(kind, paramsOf(request)) };
}

/** An agent that is too old would pass over `pause`, and open the restored server for writes. */
export function assertKnowsPauses({ name, agent, members }: Placement): Member {
  const member = members.find((one) => one.name === agent)!;
  if (member.directories !== null) return member;
  throw new PgmusterError('CONFLICT', `the agent ${agent} is of version 0.2.0 or older`, {
    facts: { cluster: name, agent },
    hint: 'Upgrade it. Until then, restore without `pause`, and start or open its server on its host.',
  });
}

/** The only member on which there is something to do. Failing that, the only one that has the directory. */
function agentFor(way: WayOn, cluster: Placement, request: Request): string {
  const holders = cluster.members.filter((member) => directoryOf(member, request));
  const ready = holders.filter(
    (member) =>
      member.online && waysOn(directoryOf(member, request)!, member.patroni).includes(way),
  );
  const only = [ready, holders].find((some) => some.length === 1)?.[0];
  if (only) return only.name;
  assertOneHost(cluster);
  return cluster.agent;
}

function directoryOf({ directories }: Member, { pgdata }: Request): DirectoryStatus | undefined {
  return directories?.find((one) => (pgdata === undefined ? !one.isCopy : one.pgdata === pgdata));
}

function paramsOf({ pgdata, ofRestore }: Request): RestoreParams {
  const deadline = Date.now() + RESTORE_PATIENCE;
  return { pgdata, ofRestore, deadline, confirmed: false, stop: false, start: true, dryRun: false };
}
