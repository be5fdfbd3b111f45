import type { NewTokenDto, TokenDto } from '#api/auth/token.dto';
import { PgmusterError } from '#common/errors';
import { parseSelector } from '#common/selector';
import * as value from '#settings/values';

import { usageError } from '../arguments.js';
import { ask } from '../join/questions.js';
import { operand, type FleetCall } from './call.js';
import { tokensTable } from './layout.js';

const WAY_BACK = 'To get back in without one, start the server with PGMUSTER_ADMIN_TOKEN.';

export async function tokens(call: FleetCall): Promise<void> {
  const {
    api,
    operands: [action = 'list', name],
    options: { role, selector },
    terminal,
  } = call;

  if (action === 'create') {
    if (name === undefined || role === undefined) {
      throw usageError('a new token needs its NAME and --role');
    }
    const body = {
      name,
      role,
      selector: selector === undefined ? undefined : parseSelector(selector),
    };
    const created = await api.call<NewTokenDto>('POST', 'tokens', body);
    terminal.log('notice', 'the token is shown only this once');
    return terminal.result(created, () => created.token);
  }
  if (action === 'revoke') return revoke(call);
  if (action !== 'list') {
    throw usageError(`there is no "fleet tokens ${action}"`, 'Say list, create or revoke.');
  }

  const all = await api.list<TokenDto>('tokens');
  terminal.result(all, () => tokensTable(all));
}

/** A person is asked before the last admin's token goes. A script cannot be, so it is warned after. */
async function revoke(call: FleetCall): Promise<void> {
  const { api, terminal } = call;
  const name = operand(call, 'NAME', 1);
  const guard = process.stdin.isTTY && process.stderr.isTTY ? '?keepLastAdmin=true' : '';

  const revoked = await api
    .call<TokenDto>('DELETE', `tokens/${name}${guard}`)
    .catch(async (error: unknown) => {
      if (!(error instanceof PgmusterError && error.code === 'CONFLICT')) throw error;
      terminal.log('warning', `${error.message}. ${WAY_BACK}`);
      const question = 'to revoke it all the same, type its name';
      if ((await ask(question, value.text, { fallback: 'no', hint: '' })) !== name) throw error;
      return api.call<TokenDto>('DELETE', `tokens/${name}`);
    });

  terminal.result(revoked, () => tokensTable([revoked]));
  if (revoked.isLastAdmin) {
    terminal.log('warning', `no token of an admin of the whole fleet is left. ${WAY_BACK}`);
  }
}
