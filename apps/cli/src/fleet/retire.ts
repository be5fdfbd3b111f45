import type { ClusterDto } from '#api/clusters/cluster.dto';

import { usageError } from '../arguments.js';
import { operand, type FleetCall } from './call.js';
import { cautionsOf } from './layout.js';

export async function retire(call: FleetCall): Promise<void> {
  const { api, options, terminal } = call;
  const { undo, note } = options;
  if (undo && note !== undefined) throw usageError('--undo does not go with --note');

  const path = `clusters/${operand(call, 'CLUSTER')}/retirement`;
  const cluster = await (undo
    ? api.call<ClusterDto>('DELETE', path)
    : api.call<ClusterDto>('PUT', path, { note }));

  terminal.result(cluster, () =>
    undo
      ? `${cluster.name} is in service, and its health is ${cluster.health.status}`
      : `${cluster.name} is retired: it raises no alerts, and takes no scheduled backups`,
  );
  for (const caution of cautionsOf(cluster)) terminal.log('warning', caution);
}
