import { PgmusterError } from '#common/errors';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { assertNotUnderPatroni } from '#engine/restore/stopped-server';
import { Patroni } from '#patroni/client';
import { isStandbyCluster, loadsCitus } from '#patroni/settings';
import { awaitView, lookAt, type PatroniView } from '#patroni/view';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import type { RestoreParams } from '#workflows/restore-steps';

import type { StepContext } from './step.js';

export function patroniOf({ agent, cluster, op }: StepContext): Patroni {
  if (cluster.patroni) return new Patroni(cluster.patroni, op.signal);
  throw new PgmusterError(
    'PATRONI_FAILED',
    `the agent ${agent.name} has no patroniUrl for "${cluster.name}"`,
    {
      hint: 'Put it back into the agent file, and send the agent SIGHUP.',
    },
  );
}

export function leaderOf({ members }: RestoreParams): string {
  return members![0]!.member;
}

/** Fails unless Patroni's cluster is the one that the workflow was made for. */
export function assertAsPlanned(
  context: StepContext,
  params: RestoreParams,
  view: PatroniView,
): void {
  const { self, leader, members, config, node } = view;
  const changed = (problem: string): PgmusterError =>
    patroniOf(context).failure(
      problem,
      'The cluster has changed since the request. Ask for the restore again.',
    );

  if (isStandbyCluster(config)) {
    throw patroniOf(context).failure(
      'this is a standby cluster, which takes its rows from another',
      'Restore that one.',
    );
  }
  const identifier = node.database_system_identifier;
  if (identifier) context.op.repository.assertCluster(BigInt(identifier), "Patroni's server");

  const planned = params.members!.find(({ agent }) => agent === context.agent.name);
  if (planned?.member !== self.name) {
    throw changed(`this host is Patroni's member ${self.name}, not ${planned?.member}`);
  }
  const stranger = members.find(
    ({ name }) => !params.members!.some(({ member }) => member === name),
  );
  if (stranger) {
    throw changed(`Patroni has a member, ${stranger.name}, that the restore would leave out`);
  }
  if (leader && leader.name !== leaderOf(params)) {
    throw changed(`Patroni's leader is ${leader.name}, not ${leaderOf(params)}`);
  }
}

/** Under Citus, Patroni's members and its pause are those of one group. The other groups would keep their rows. */
export async function assertNotCitus(context: StepContext, pgdata: string): Promise<void> {
  const conf = await readConfiguration(pgdata, context.settings.pgconfPath);
  if (!loadsCitus(lastSetting(conf, 'shared_preload_libraries')?.value ?? '')) return;
  throw patroniOf(context).failure(
    'this cluster runs Citus, and the restore would take back only one of its groups',
    'Nothing was changed. Pause Patroni in every group and stop the replicas. Then restore each leader with `agent`, all to one point of citus_create_restore_point(), and reinitialise the replicas.',
  );
}

/**
 * Waits until this host's Patroni knows of the pause, and fails unless that is for this workflow and
 * no other member leads. Every step that stops, replaces or starts a server asks this first, so a
 * job that is late or is put back into the queue does nothing.
 */
export async function assertClaimed(
  context: StepContext,
  params: RestoreParams,
): Promise<PatroniView> {
  const patroni = patroniOf(context);
  return awaitView(patroni, 'noticed the pause', (view) => {
    if (view.claim?.workflow !== context.workflowId) {
      throw patroni.failure(
        view.paused
          ? "Patroni's pause is no longer this restore's"
          : 'Patroni has been resumed in the middle of the restore',
        'See "patronictl list". If the restore is still wanted, retry it or ask again.',
      );
    }
    assertAsPlanned(context, params, view);
    return view.node.pause;
  });
}

/** Patroni would promote a replica when this server stops, and start it in the middle of the restore. */
export async function assertNotManaged(
  context: StepContext,
  { standby }: RestoreParams,
  { pgdata, pgconfPath }: RestoreRequest,
): Promise<void> {
  const { patroni, commands, name } = context.cluster;
  if (standby && commands.stopCommand) return;
  const view = patroni && (await lookAt(patroniOf(context)).catch(() => undefined));
  if (!view) {
    const first = patroni
      ? 'Patroni cannot be asked at patroniUrl; mend that'
      : "Give each member's agent a patroniUrl";
    const hint = `${first}, and the whole cluster is restored. For this member alone, run "patronictl pause" first. If no Patroni runs here, stop the server yourself.`;
    return assertNotUnderPatroni(pgdata, pgconfPath, hint);
  }
  if (view.paused) return;

  throw new PgmusterError('CONFLICT', `Patroni runs this server of "${name}", and is not paused`, {
    facts: { member: view.self.name },
    hint: 'Leave `agent` out, and the whole cluster is restored. For this member alone, run "patronictl pause" first.',
  });
}
