import type { CopyDto } from '#api/copies/copy.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import { SECOND, formatDuration, formatSize } from '#common/units';

import { usageError } from '../arguments.js';
import { columns } from '../columns.js';
import { operand, type FleetCall } from './call.js';
import { follow, post } from './follow.js';

export async function copies(call: FleetCall): Promise<void> {
  const { api, operands, terminal } = call;
  if (operands[0] === 'remove') {
    const { id } = await api.call<WorkflowDto>('DELETE', `copies/${operand(call, 'ID', 1)}`);
    return follow(call, id);
  }
  if (operands.length > 0) {
    throw usageError(`fleet copies knows only "remove", not "${operands[0]}"`);
  }

  const all = await api.list<CopyDto>('copies');
  terminal.result(all, () =>
    columns(
      ['ID', 'CLUSTER', 'HOST', 'PORT', 'SERVER', 'SIZE', 'AGE', 'DIRECTORY'],
      all.map(({ id, cluster, host, port, running, bytes, ageSeconds, pgdata }) => [
        id,
        cluster,
        host,
        String(port),
        running ? 'running' : 'stopped',
        formatSize(bytes),
        formatDuration(ageSeconds * SECOND),
        pgdata,
      ]),
    ),
  );
}

export function refreshCopies(call: FleetCall): Promise<void> {
  const [, copy, stray] = call.operands;
  if (stray !== undefined) throw usageError(`too many arguments for fleet refresh: "${stray}"`);
  const body = { copy, agent: call.options.agent };
  return post(call, `clusters/${operand(call, 'CLUSTER')}/copy-refreshes`, body);
}
