import type { AgentDto } from '#api/agents/agent.dto';
import type { NewInviteDto } from '#api/joining/joining.dto';
import { parseSelector } from '#common/selector';
import { formatLocalTime } from '#common/time';
import { quoteShellWord } from '#postgres/conf/conf-file';

import type { FleetCall } from './call.js';
import { agentsTable } from './layout.js';

export async function invite({
  api,
  operands: [cluster],
  options,
  terminal,
}: FleetCall): Promise<void> {
  const { agent, selector, expiresIn } = options;
  const labels = selector === undefined ? undefined : parseSelector(selector);
  const made = await api.call<NewInviteDto>('POST', 'invites', {
    cluster,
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
}

export async function listAgents({ api, terminal }: FleetCall): Promise<void> {
  const agents = await api.list<AgentDto>('agents');
  terminal.result(agents, () => agentsTable(agents));
}
