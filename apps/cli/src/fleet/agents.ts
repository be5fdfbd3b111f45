import type { AgentDto } from '#api/agents/agent.dto';

import { runAction } from './actions.js';
import { operand, type FleetCall } from './call.js';
import { agentsTable } from './layout.js';

export function agents(call: FleetCall): Promise<void> {
  return runAction(call, 'agents', {
    list: { operands: 0, run: list },
    forget: { operands: 1, run: forget },
  });
}

async function list({ api, terminal }: FleetCall): Promise<void> {
  const all = await api.list<AgentDto>('agents');
  terminal.result(all, () => agentsTable(all));
}

async function forget(call: FleetCall): Promise<void> {
  const { api, operands, terminal } = call;
  const [, name] = operands;
  const all = await api.list<AgentDto>('agents');
  await api.request('DELETE', `agents/${operand(call, 'NAME', 1)}`, {});
  const stillServed = new Set(all.flatMap((agent) => (agent.name === name ? [] : agent.clusters)));
  const own = all.find((agent) => agent.name === name)?.clusters ?? [];
  const clustersGone = own.filter((cluster) => !stillServed.has(cluster));

  terminal.result({ name, clustersGone }, () => `the agent ${name} is forgotten`);
  for (const cluster of clustersGone) {
    terminal.log('notice', `${cluster} has left the fleet with it; its backups are untouched`);
  }
}
