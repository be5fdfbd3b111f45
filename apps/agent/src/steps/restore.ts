import * as v from 'valibot';

import { PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { MINUTE } from '#common/units';
import { startAndRecover } from '#engine/restore/await-recovery';
import { assertStopped } from '#engine/restore/destination-guards';
import { planRestore } from '#engine/restore/plan';
import { summarizePlan } from '#engine/restore/plan-summary';
import { holdChain, rehearseRestore, restore } from '#engine/restore/restore';
import { isRestoredFor, readMarker } from '#engine/restore/restore-marker';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { assertPgCtlVersion, stopServer, type ServerLocation } from '#postgres/pg-ctl';
import { RESTORE_PATIENCE, type RestoreParams } from '#workflows/jobs';

import { assertConfirmed, assertCopyIsContained, restoreRequestOf } from './restore-request.js';
import { PlannedSchema, type StepContext, type StepHandlers } from './step.js';

type Result = Record<string, unknown>;
type RestoreStep = (
  context: StepContext,
  params: RestoreParams,
  request: RestoreRequest,
) => Promise<Result>;

export const restoreSteps: StepHandlers<'restore.'> = {
  'restore.plan': once('plan', async (context, params, request) => {
    const plan = await planRestore(context.op, request);
    await assertCopyIsContained(context, plan);
    if (!params.dryRun) {
      assertConfirmed(context, params, plan);
      if (!params.stop) await assertStopped(request.pgdata);

      // Found out before the cluster is gone.
      const server = serverOf(context, request);
      if ((params.stop && !server.stopCommand) || (params.start && !server.startCommand)) {
        await assertPgCtlVersion(server, context.op.repository.cluster.majorVersion);
      }
    }
    return { plan: summarizePlan(plan) };
  }),

  // Before the server is stopped, so that a rotten chain costs no downtime.
  'restore.verify': once('verify', async ({ op }, _, request) => {
    await rehearseRestore(op, request);
    return {};
  }),

  'restore.stop': once('stop', async (context, _, request) => {
    await stopServer(serverOf(context, request), 'fast', context.op.signal);
    return {};
  }),

  'restore.restore': once('restore', async (context, params, request) => {
    if (isRestoredFor(await readMarker(request.pgdata), context.workflowId)) return {};
    const plan = await restore(context.op, request, async (planned) => {
      assertConfirmed(context, params, planned);
      await assertCopyIsContained(context, planned);
    });
    return { plan: summarizePlan(plan) };
  }),

  'restore.start': once('start', async (context, _, request) => {
    const { op, cluster, workflowId } = context;
    const { pgdata, target, copyPort, standby } = request;
    if (!isRestoredFor(await readMarker(pgdata), workflowId)) {
      throw new PgmusterError(
        'JOB_REFUSED',
        `"${pgdata}" does not hold this restore, so it is not started`,
        {
          facts: { pgdata },
          hint: 'Something has replaced it since. Ask for a new restore.',
        },
      );
    }

    const { done } = await context.ledger.read(workflowId);
    const restored = done['restore'];
    await using _hold = v.is(PlannedSchema, restored)
      ? await holdChain(op, restored.plan.chain)
      : undefined;

    const atEnd = standby ? 'follow' : 'promote';
    const server = await startAndRecover(op, {
      server: serverOf(context, request),
      // A copy has its own port in its settings.
      connection:
        copyPort === undefined ? cluster.connection : { ...cluster.connection, port: undefined },
      action: target.point.kind === 'end' ? atEnd : (target.action ?? 'pause'),
    });
    return { server };
  }),
};

/** Runs a step only in its turn and in time, and answers a repeat of a finished one from the ledger. */
function once(
  name: string,
  step: RestoreStep,
): (context: StepContext, params: RestoreParams) => Promise<Result> {
  return async (context, params) => {
    const { ledger, workflowId, run } = context;
    // A retry proves everything anew, but never restores a second time.
    const keyOf = (which: string): string =>
      which === 'restore' || which === 'start' ? which : `${which} ${run}`;
    const { done, continueBy, cancelled } = await ledger.read(workflowId);
    const repeated = done[keyOf(name)];
    if (repeated) return repeated;
    if (done['restore'] && name !== 'start') return {};

    const before = { verify: 'plan', stop: 'verify', restore: params.stop ? 'stop' : 'verify' }[
      name
    ];
    if (run <= cancelled || (before !== undefined && !done[keyOf(before)])) {
      throw new PgmusterError(
        'JOB_REFUSED',
        `the step "${name}" is not run: the restore was cancelled, or has not come this far here`,
        {
          hint: 'Retry the workflow if the restore is still wanted.',
        },
      );
    }

    const request = await restoreRequestOf(context, params);
    // Once the old cluster is gone, there is nothing to spare by stopping.
    const hasBegun = (await readMarker(request.pgdata))?.requestId === workflowId;
    if (!hasBegun) assertInTime(Math.max(params.deadline, continueBy));
    if (params.dryRun) return step(context, params, request);

    const renew = (): Promise<void> =>
      ledger.update(workflowId, () => ({ continueBy: Date.now() + RESTORE_PATIENCE }));
    const renewing = setInterval(() => void renew().catch(() => {}), MINUTE);
    const result = await step(context, params, request).finally(() => clearInterval(renewing));
    await ledger.update(workflowId, (entry) => ({
      done: { ...entry.done, [keyOf(name)]: result },
    }));
    await renew();
    return result;
  };
}

function assertInTime(deadline: number): void {
  if (Date.now() <= deadline) return;

  throw new PgmusterError('JOB_REFUSED', 'the restore has waited too long, so it is not run', {
    facts: { deadline: formatIsoTime(deadline) },
    hint: 'The agent was away, or its clock is wrong. Ask again if the restore is still wanted.',
  });
}

/** The agent file's commands are for the cluster itself, never for a copy. */
function serverOf({ cluster }: StepContext, { pgdata, copyPort }: RestoreRequest): ServerLocation {
  return { pgBin: cluster.pgBin, pgdata, ...(copyPort === undefined && cluster.commands) };
}
