import { setTimeout as sleep } from 'node:timers/promises';

import type { InviteProgressDto, NewInviteDto } from '#api/joining/joining.dto';
import { PgmusterError } from '#common/errors';
import { formatSelector, parseSelector } from '#common/selector';
import { formatLocalTime } from '#common/time';
import { SECOND } from '#common/units';
import { quoteShellWord } from '#postgres/conf/conf-file';

import { columns } from '../columns.js';
import { runAction } from './actions.js';
import { operand, type FleetCall } from './call.js';

export async function invite(call: FleetCall): Promise<void> {
  const { api, operands, options, terminal } = call;
  const { agent, selector, expiresIn } = options;
  const labels = selector === undefined ? undefined : parseSelector(selector);
  const made = await api.call<NewInviteDto>('POST', 'invites', {
    cluster: operands[0],
    agent,
    labels,
    expiresIn,
  });

  const command = `pgmuster join ${quoteShellWord(api.base)} --token ${made.token}`;
  terminal.log(
    'info',
    `run this on the host by ${formatLocalTime(Date.parse(made.expiresAt))}; it works once`,
  );
  terminal.result(Object.assign(made, { command }), () => command);
  if (options.wait) terminal.log('info', describeArrival(await arrival(call, made.id)));
}

export function invites(call: FleetCall): Promise<void> {
  return runAction(call, 'invites', {
    list: { operands: 0, run: list },
    wait: { operands: 1, run: wait },
    revoke: { operands: 1, run: revoke },
  });
}

async function list({ api, terminal }: FleetCall): Promise<void> {
  const open = await api.list<InviteProgressDto>('invites');
  terminal.result(open, () => invitesTable(open));
}

async function wait(call: FleetCall): Promise<void> {
  const arrived = await arrival(call, operand(call, 'ID', 1));
  call.terminal.result(arrived, () => describeArrival(arrived));
}

async function revoke(call: FleetCall): Promise<void> {
  const id = operand(call, 'ID', 1);
  await call.api.request('DELETE', `invites/${id}`, {});
  call.terminal.result({ id, revoked: true }, () => `the invitation ${id} is revoked`);
}

/** Waits until the invited host's agent reports. Only an invitation that nobody has used expires. */
async function arrival({ api, terminal }: FleetCall, id: string): Promise<InviteProgressDto> {
  for (let hasJoined = false; ; await sleep(SECOND)) {
    const progress = await api.call<InviteProgressDto>('GET', `invites/${id}`);
    const { state, usedBy, expiresAt } = progress;
    if (state === 'arrived') return progress;
    if (state === 'expired') {
      throw new PgmusterError('CONFLICT', 'the invitation has expired, and no host has used it', {
        facts: { expiresAt },
        hint: 'Make another with "pgmuster fleet invite".',
      });
    }
    if (state === 'joined' && !hasJoined) {
      terminal.log('info', `${usedBy} has joined; waiting for its agent to be started`);
      hasJoined = true;
    }
  }
}

function describeArrival({ usedBy, clusters }: InviteProgressDto): string {
  return `${usedBy} has arrived, and serves ${clusters.join(', ') || 'no cluster'}`;
}

function invitesTable(open: readonly InviteProgressDto[]): string {
  return columns(
    ['ID', 'STATE', 'AGENT', 'CLUSTER', 'LABELS', 'BY', 'EXPIRES'],
    open.map(({ id, state, usedBy, agent, cluster, labels, createdBy, expiresAt }) => [
      id,
      state,
      usedBy ?? agent ?? '-',
      cluster ?? '-',
      formatSelector(labels) || '-',
      createdBy,
      usedBy === null ? formatLocalTime(Date.parse(expiresAt)) : '-',
    ]),
  );
}
