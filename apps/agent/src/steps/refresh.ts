import type { Refresh } from '#catalog/refresh';
import { PgmusterError } from '#common/errors';
import { refreshCopy } from '#engine/named-copy/refresh';
import { refuseDestination } from '#engine/restore/observe/destination-guards';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';

import type { AgentFile } from '../agent-file.js';
import { homeOf } from '../copy-entry.js';
import { objectionToCopy } from '../copy-places.js';
import { assertApartFromClusters, placesOf } from './copy-directory.js';
import type { StepContext } from './step.js';

const DEFAULT_PORT = 5432;

/** The job carries only the copy's name. All else comes from the agent's own file. */
export async function refreshNamedCopy(
  context: StepContext,
  { name }: { name: string },
): Promise<{ refreshed: Refresh & { name: string } }> {
  const { op, agent, cluster, workflowId } = context;
  const copy = cluster.copies.find((one) => one.name === name);
  if (!copy) {
    throw new PgmusterError('NOT_FOUND', `this agent has no copy "${name}" of "${cluster.name}"`, {
      facts: { cluster: cluster.name, copy: name },
      hint: 'Add it to "copies" in the agent file, and send the agent SIGHUP.',
    });
  }

  const home = await homeOf(cluster, copy);
  await assertOwnDirectory(context, home.directory);
  await assertOwnPort(agent, copy.port);
  const login = { username: cluster.connection.username, dbname: cluster.connection.dbname };
  return {
    refreshed: { name, ...(await refreshCopy(op, { ...copy, ...home, login, workflowId })) },
  };
}

async function assertOwnDirectory(context: StepContext, directory: string): Promise<void> {
  await assertApartFromClusters(context.agent, directory);
  const others = (await placesOf(context)).filter(
    ({ path, use }) => use !== 'named copy' || path !== directory,
  );
  const objection = objectionToCopy(directory, others);
  if (objection === undefined) return;
  throw refuseDestination(
    `a copy cannot go into "${directory}": ${objection}`,
    { directory },
    "Nothing was changed. Give the copy a directory of its own in the agent's file, and send the agent SIGHUP.",
  );
}

/** While a cluster is stopped its port is free, and a copy there would take the writes of its clients. */
async function assertOwnPort({ clusters }: AgentFile, port: number): Promise<void> {
  for (const { name, settings, connection } of clusters.values()) {
    const { pgdata, pgconfPath } = settings;
    if (pgdata === undefined) continue;
    const tree = await readConfiguration(pgdata, pgconfPath).catch(() => undefined);
    const configured = tree && lastSetting(tree, 'port')?.value;
    const ports = [connection.port, configured].filter((one) => one !== undefined).map(Number);
    if (!(ports.length > 0 ? ports : [DEFAULT_PORT]).includes(port)) continue;
    throw refuseDestination(
      `port ${port} is that of the cluster "${name}"`,
      { port, cluster: name },
      "Nothing was changed. Give the copy a port of its own in the agent's file, and send the agent SIGHUP.",
    );
  }
}
