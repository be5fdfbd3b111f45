import { nameGeneration } from '#catalog/generations';
import { PgmusterError } from '#common/errors';
import { runsAsPrimary } from '#engine/generations/choose';
import { goOnAfterPgUpgrade } from '#engine/init/after-pg-upgrade';
import { assertStandardPages } from '#engine/init/init';
import { identifyPrimary } from '#postgres/client/identify-primary';
import type { RemoteServer } from '#postgres/client/remote-server';
import { readControlFile, type ControlFile } from '#postgres/cluster/control-file';

import type { StepContext, StepHandlers } from './step.js';

export const generationSteps: StepHandlers<'generation.'> = {
  async 'generation.begin'(context) {
    const cluster = await primaryOf(context);
    assertStandardPages(cluster);
    const result = await goOnAfterPgUpgrade(context.op, { cluster });
    const name = nameGeneration(result.generation, result.majorVersion);
    context.op.log('info', `${name} is the current one`);
    return { generation: result };
  },
};

/** It must run, since a file that still names the old directory would otherwise take the upgrade back. */
async function primaryOf({ op, cluster }: StepContext): Promise<ControlFile | RemoteServer> {
  const { name, remote, settings } = cluster;
  if (remote) return identifyPrimary(remote.servers, op.log);

  const { pgdata } = settings;
  if (pgdata !== undefined && (await runsAsPrimary(pgdata))) return readControlFile(pgdata);
  throw new PgmusterError(
    'CLUSTER_NOT_READY',
    `no primary of "${name}" runs on the agent's data directory`,
    {
      facts: { cluster: name, pgdata },
      hint: 'Nothing was changed. Start the upgraded server. If it has another directory, put its pgdata and pgBin into the agent file, and send the agent SIGHUP.',
    },
  );
}
