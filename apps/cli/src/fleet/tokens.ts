import type { NewTokenDto, TokenDto } from '#api/auth/token.dto';
import { parseSelector } from '#common/selector';

import { usageError } from '../arguments.js';
import { operand, type FleetCall } from './call.js';
import { tokensTable } from './layout.js';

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
  if (action === 'revoke') {
    const revoked = await api.call<TokenDto>('DELETE', `tokens/${operand(call, 'NAME', 1)}`);
    return terminal.result(revoked, () => tokensTable([revoked]));
  }
  if (action !== 'list') {
    throw usageError(`there is no "fleet tokens ${action}"`, 'Say list, create or revoke.');
  }

  const all = await api.list<TokenDto>('tokens');
  terminal.result(all, () => tokensTable(all));
}
