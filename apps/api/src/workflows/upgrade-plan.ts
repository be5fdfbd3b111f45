import { UPGRADE_TARGET } from '#catalog/formats';
import type { RequestFields } from '#settings/table';
import { graphOf } from '#workflows/graphs';

import type { Placement } from '../clusters/clusters.service.js';
import type { Database } from '../database/database.js';
import { assertAllRead, readersOf } from '../upgrades/members-read.js';
import type { Plan } from './plan.js';

/** A dry run is refused like the upgrade itself, which is how one finds the member that is too old. */
export async function planUpgrade(
  database: Database,
  cluster: Placement,
  request: RequestFields<'upgrade'>,
): Promise<Plan> {
  assertAllRead(cluster.name, await readersOf(database, cluster.name), UPGRADE_TARGET);
  const graph = graphOf('upgrade', { needs: UPGRADE_TARGET, dryRun: request.dryRun ?? false });
  return { kind: 'upgrade', cluster, request, graph };
}
