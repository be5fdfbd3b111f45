import type { GroupDto } from '#api/auth/token.dto';
import type { PersonDto, SignOnDto } from '#api/sso/sso.dto';
import { formatSelector, parseSelector } from '#common/selector';
import { formatLocalTime } from '#common/time';

import { usageError } from '../arguments.js';
import { columns, plain } from '../columns.js';
import { runAction } from './actions.js';
import { operand, type FleetCall } from './call.js';

export function groups(call: FleetCall): Promise<void> {
  return runAction(call, 'groups', {
    list: { operands: 0, run: listGroups },
    set: { operands: 1, options: ['role', 'selector'], run: setGroup },
    remove: { operands: 1, run: removeGroup },
  });
}

export function people(call: FleetCall): Promise<void> {
  return runAction(call, 'people', {
    list: { operands: 0, run: listPeople },
    'sign-out': { operands: 1, run: signOut },
  });
}

async function listGroups(call: FleetCall): Promise<void> {
  const all = await call.api.list<GroupDto>('groups');
  call.terminal.result(all, () => groupsTable(all));
  await warnIfOff(call);
}

async function setGroup(call: FleetCall): Promise<void> {
  const { role, selector } = call.options;
  const path = `groups/${operand(call, 'NAME', 1)}`;
  if (role === undefined) throw usageError('a group needs its --role');

  const body = { role, selector: selector === undefined ? undefined : parseSelector(selector) };
  const group = await call.api.call<GroupDto>('PUT', path, body);
  call.terminal.result(group, () => groupsTable([group]));
  await warnIfOff(call);
}

async function removeGroup(call: FleetCall): Promise<void> {
  await call.api.request('DELETE', `groups/${operand(call, 'NAME', 1)}`, {});
  const name = call.operands[1]!;
  call.terminal.result({ name }, () => `${plain(name)} has no role any longer`);
}

async function listPeople({ api, terminal }: FleetCall): Promise<void> {
  const all = await api.list<PersonDto>('people');
  terminal.result(all, () =>
    columns(
      ['NAME', 'SESSIONS', 'UNTIL', 'GROUPS'],
      all.map((person) => [
        person.name,
        String(person.sessions),
        formatLocalTime(Date.parse(person.expiresAt)),
        person.groups.join(', '),
      ]),
    ),
  );
}

async function signOut(call: FleetCall): Promise<void> {
  await call.api.request('DELETE', `people/${operand(call, 'NAME', 1)}`, {});
  const name = call.operands[1]!;
  call.terminal.result({ name }, () => `${plain(name)} is signed out`);
  call.terminal.log('info', 'they can sign in again for as long as the provider lets them');
}

async function warnIfOff({ api, terminal }: FleetCall): Promise<void> {
  if ((await api.call<SignOnDto>('GET', 'sso')).enabled) return;
  terminal.log('warning', 'groups count only once the server has PGMUSTER_OIDC_ISSUER');
}

function groupsTable(all: readonly GroupDto[]): string {
  return columns(
    ['GROUP', 'ROLE', 'SELECTOR'],
    all.map(({ name, role, selector }) => [name, role, formatSelector(selector) || '-']),
  );
}
