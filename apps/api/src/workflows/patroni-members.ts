import { sql, type Kysely } from 'kysely';

import { PgmusterError } from '#common/errors';
import { isStaged } from '#workflows/graphs';

import type { Member, Placement } from '../clusters/clusters.service.js';
import { assertNoOtherPrimary, hostsOf } from '../clusters/members.js';
import type { Tables, WorkflowRow } from '../database/schema.js';
import type { RestoreRequestDto } from './request.dto.js';

export function runsPatroni({ members }: Placement): boolean {
  return members.some(({ patroni }) => patroni !== null);
}

/** The members that a restore takes back, the leader first, and what it says of the hosts that it leaves. */
export function membersToRestore(cluster: Placement): {
  members: Array<{ member: string; agent: string }>;
  reason: string | null;
} {
  const hosts = hostsOf(cluster);
  const seeing = hosts.filter(({ online, patroni }) => online && patroni?.problem === null);
  const view = seeing.toSorted((a, b) => b.seenAt - a.seenAt)[0]?.patroni;
  const blind = hosts.filter(({ online, patroni }) => online && patroni?.problem);
  // A server that runs without its Patroni may be a primary.
  const unseen = view ? blind.find(({ role }) => role !== 'stopped') : (blind[0] ?? hosts[0]);
  if (unseen || !view) {
    throw refusal(
      cluster,
      `Patroni cannot be asked on ${unseen?.name}: ${unseen?.patroni?.problem ?? 'its agent is silent'}`,
      'Start Patroni and the agent there, or stop that server. With `agent`, one host is restored alone.',
    );
  }

  const served = view.members.map((member) => {
    const host = seeing.find(({ patroni }) => patroni!.member === member);
    if (host) return host;
    throw refusal(
      cluster,
      `Patroni's member ${member} has no agent that is online with a patroniUrl`,
      'Start its agent, or stop Patroni and PostgreSQL on that host, and reinitialise it afterwards.',
    );
  });
  const named = view.leader ?? view.restore?.member;
  const rank = ({ patroni, role, timeline }: Member): number =>
    patroni!.member === named ? 2 ** 34 : (role === 'primary' ? 2 ** 33 : 0) + (timeline ?? 0);
  const ordered = served.toSorted((a, b) => rank(b) - rank(a));
  assertNoOtherPrimary(
    cluster,
    ordered.map(({ name }) => name),
  );

  const left = hosts.filter((host) => !served.includes(host)).map(({ name }) => name);
  return {
    members: ordered.map(({ name, patroni }) => ({ member: patroni!.member!, agent: name })),
    reason:
      left.length > 0
        ? `not among Patroni's members now, and so to be rebuilt by hand: ${left.join(', ')}`
        : null,
  };
}

function refusal({ name }: Placement, message: string, hint: string): PgmusterError {
  return new PgmusterError('PATRONI_FAILED', message, { facts: { cluster: name }, hint });
}

/** The leader ends up running, and each member has its own paths. */
export function assertFitsPatroni(request: RestoreRequestDto, canPause: boolean): void {
  const { start, stop, standby, tablespaceMapping, target: { action } = {} } = request;
  const stray = [
    start === false && '`start` as false',
    stop === false && '`stop` as false',
    standby && '`standby`',
    tablespaceMapping?.length && '`tablespaceMapping`',
    action === 'shutdown' && 'the action shutdown',
    action === 'pause' && !canPause && 'the action pause without a target',
  ].find(Boolean);
  if (!stray) return;

  throw new PgmusterError(
    'INVALID_REQUEST',
    `a restore of a whole Patroni cluster does not go with ${stray}`,
    {
      hint: 'Leave that out. To look at the data before the cluster opens, give `pause`.',
    },
  );
}

/**
 * Two restores of one Patroni cluster would take the pause from each other, and a server must not be
 * started or opened in the middle of a restore. `row` is open in this transaction.
 */
export async function assertOnlyRestore(
  transaction: Kysely<Tables>,
  row: WorkflowRow,
): Promise<void> {
  const changes = ({ graph }: Pick<WorkflowRow, 'graph'>): boolean =>
    isStaged(graph) && graph.at(-1)!.always === true;
  const isSamePlace = (other: Pick<WorkflowRow, 'agent' | 'request'>): boolean => {
    const [own, theirs] = [row.request, other.request] as RestoreRequestDto[];
    return other.agent === row.agent && theirs!.pgdata === own!.pgdata && !theirs!.dryRun;
  };
  const wakes = row.kind === 'open' || row.kind === 'start';
  if (!changes(row) && !wakes) return;

  await sql`SELECT pg_advisory_xact_lock(hashtext('pgmuster restore'), hashtext(${row.cluster}))`.execute(
    transaction,
  );
  const open = await transaction
    .selectFrom('workflows')
    .select(['id', 'kind', 'graph', 'agent', 'request'])
    .where('cluster', '=', row.cluster)
    .where('kind', 'in', ['restore', 'open'])
    .where('finishedAt', 'is', null)
    .where('id', '<>', row.id)
    .execute();
  const other = open.find(
    (one) =>
      (changes(one) && (row.request as RestoreRequestDto).pgdata === undefined) ||
      (wakes && one.kind === 'restore' && isSamePlace(one)),
  );
  if (!other) return;

  throw new PgmusterError('CONFLICT', `a restore of "${row.cluster}" is under way`, {
    facts: { workflow: other.id },
    hint: 'Wait for its end, or cancel it.',
  });
}
