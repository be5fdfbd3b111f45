import { nameGeneration } from '#catalog/generations';
import { PgmusterError } from '#common/errors';
import { runsAsPrimary } from '#engine/generations/choose';
import { goOnAfterPgUpgrade } from '#engine/init/after-pg-upgrade';
import { assertStandardPages } from '#engine/init/init';
import { identifyPrimary } from '#postgres/client/identify-primary';
import type { RemoteServer } from '#postgres/client/remote-server';
import { readControlFile, type ControlFile } from '#postgres/cluster/control-file';
import { readDescription } from '#repository/description';
import { generationWith } from '#repository/generations';
import { locationAt, openStore } from '#storage/open-store';

import type { StepContext, StepHandlers } from './step.js';

export const generationSteps: StepHandlers<'generation.'> = {
  async 'generation.begin'(context) {
    const cluster = await primaryOf(context);
    assertStandardPages(cluster);
    await assertNoSibling(context, cluster.systemIdentifier);
    const result = await goOnAfterPgUpgrade(context.op, { cluster });
    const name = nameGeneration(result.generation, result.majorVersion);
    context.op.log('info', `${name} is the current one`);
    return { generation: result };
  },
};

/** A wrong port or path most likely leads to another of this agent's clusters. */
async function assertNoSibling({ agent, cluster }: StepContext, identifier: bigint): Promise<void> {
  for (const { name, settings } of agent.clusters.values()) {
    if (settings.backupPath === cluster.settings.backupPath) continue;
    // A repository that is away is no reason to leave this cluster without backups.
    const description = await readDescription(openStore(locationAt(settings.backupPath))).catch(
      () => undefined,
    );
    if (!description || !generationWith(description, identifier)) continue;
    throw new PgmusterError(
      'WRONG_CLUSTER',
      `the entry of "${cluster.name}" leads to the cluster "${name}", which is no upgrade of it`,
      {
        facts: { cluster: cluster.name, other: name },
        hint: "Nothing was changed. Mend its host, port or pgdata in the agent's file, and send the agent SIGHUP.",
      },
    );
  }
}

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
