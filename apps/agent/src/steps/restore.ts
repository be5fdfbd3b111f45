import * as v from 'valibot';

import { PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { startAndRecover } from '#engine/restore/await-recovery';
import { assertStopped } from '#engine/restore/destination-guards';
import { planRestore } from '#engine/restore/plan';
import { summarizePlan } from '#engine/restore/plan-summary';
import { restore } from '#engine/restore/restore';
import { isRestoredFor, readMarker } from '#engine/restore/restore-marker';
import { provePlan } from '#engine/restore/verify-chain';
import { pgCtlVersion, stopServer } from '#postgres/pg-ctl';
import { RESTORE_PATIENCE } from '#workflows/jobs';

import { assertConfirmed, restoreRequestOf } from './restore-request.js';
import type { StepContext, StepHandlers } from './step.js';

export const restoreSteps: StepHandlers<'restore.'> = {
  async 'restore.plan'(context, params) {
    assertInTime(params.deadline);
    const request = await restoreRequestOf(context, params);
    const plan = await planRestore(context.op, request);
    if (!params.dryRun) {
      assertConfirmed(context, params, plan);
      if (!params.stop) await assertStopped(request.pgdata);
      if (params.stop || params.start) await assertCanControl(context, request.pgdata);
    }
    return { plan: summarizePlan(plan), ...(!params.dryRun && nextDeadline()) };
  },

  // Before the server is stopped, so that a rotten chain costs no downtime.
  async 'restore.verify'(context, params) {
    await assertFollowsInTime(context);
    await provePlan(
      context.op,
      await planRestore(context.op, await restoreRequestOf(context, params)),
    );
    return nextDeadline();
  },

  async 'restore.stop'(context, params) {
    const { pgdata } = await restoreRequestOf(context, params);
    if (isRestoredFor(await readMarker(pgdata), context.workflowId)) return {};

    await assertFollowsInTime(context);
    await stopServer({ pgBin: context.cluster.pgBin, pgdata });
    return nextDeadline();
  },

  async 'restore.restore'(context, params) {
    const request = await restoreRequestOf(context, params);
    const marker = await readMarker(request.pgdata);
    if (isRestoredFor(marker, context.workflowId)) return {};
    // Once the old cluster is gone, there is nothing to spare by stopping.
    if (marker?.requestId !== context.workflowId) await assertFollowsInTime(context);

    const plan = await restore(context.op, request, (planned) =>
      assertConfirmed(context, params, planned),
    );
    return { plan: summarizePlan(plan) };
  },

  async 'restore.start'(context, params) {
    const { op, cluster } = context;
    const { pgdata, target, copyPort, standby } = await restoreRequestOf(context, params);
    const atEnd = standby ? 'follow' : 'promote';
    const server = await startAndRecover(op, {
      server: { pgBin: cluster.pgBin, pgdata },
      // A copy has its own port in its settings.
      connection:
        copyPort === undefined ? cluster.connection : { ...cluster.connection, port: undefined },
      action: target.point.kind === 'end' ? atEnd : (target.action ?? 'pause'),
    });
    return { server };
  },
};

function nextDeadline(): { continueBy: string } {
  return { continueBy: formatIsoTime(Date.now() + RESTORE_PATIENCE) };
}

/** Each step must follow the one before it promptly, however long that one took. */
async function assertFollowsInTime({ earlier }: StepContext): Promise<void> {
  const [result] = (await earlier()).results;
  assertInTime(Date.parse(v.parse(v.object({ continueBy: v.string() }), result).continueBy));
}

function assertInTime(deadline: number): void {
  if (Date.now() <= deadline) return;

  throw new PgmusterError('JOB_REFUSED', 'the restore has waited too long, so it is not run', {
    facts: { deadline: formatIsoTime(deadline) },
    hint: 'The agent was away, or its clock is wrong. Ask again if the restore is still wanted.',
  });
}

/** Finds out before the cluster is gone that it could not be started again. */
async function assertCanControl({ op, cluster }: StepContext, pgdata: string): Promise<void> {
  const found = await pgCtlVersion({ pgBin: cluster.pgBin, pgdata });
  const needed = op.repository.cluster.majorVersion;
  if (found === needed) return;

  throw new PgmusterError(
    'SERVER_CONTROL_FAILED',
    `pg_ctl is of PostgreSQL ${found}, and the cluster of ${needed}`,
    {
      facts: { pgBin: cluster.pgBin },
      hint: "Set the cluster's pgBin in the agent file to the right version's programs.",
    },
  );
}
