import { PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { startAndRecover } from '#engine/restore/await-recovery';
import { assertStopped } from '#engine/restore/destination-guards';
import { planRestore } from '#engine/restore/plan';
import { summarizePlan } from '#engine/restore/plan-summary';
import { restore } from '#engine/restore/restore';
import { isRestoredFor, readMarker } from '#engine/restore/restore-marker';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { provePlan } from '#engine/restore/verify-chain';
import { assertPgCtlVersion, stopServer, type ServerLocation } from '#postgres/pg-ctl';
import { RESTORE_PATIENCE, type RestoreParams } from '#workflows/jobs';

import { assertConfirmed, assertCopyIsContained, restoreRequestOf } from './restore-request.js';
import type { StepContext, StepHandlers } from './step.js';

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
    await provePlan(op, await planRestore(op, request));
    return {};
  }),

  'restore.stop': once('stop', async (context, _, request) => {
    await stopServer(serverOf(context, request), 'fast', context.op.signal);
    return {};
  }),

  'restore.restore': once('restore', async (context, params, request) => {
    if (isRestoredFor(await readMarker(request.pgdata), context.workflowId)) return {};
    const plan = await restore(context.op, request, (planned) =>
      assertConfirmed(context, params, planned),
    );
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

/** Runs a step only in time, and answers a repeat of a finished one from the ledger. */
function once(
  name: string,
  step: RestoreStep,
): (context: StepContext, params: RestoreParams) => Promise<Result> {
  return async (context, params) => {
    const { ledger, workflowId } = context;
    const { done, continueBy } = await ledger.read(workflowId);
    if (done[name]) return done[name];
    if (done['restore'] && name !== 'start') return {};

    const request = await restoreRequestOf(context, params);
    // Once the old cluster is gone, there is nothing to spare by stopping.
    const hasBegun = (await readMarker(request.pgdata))?.requestId === workflowId;
    if (!hasBegun) assertInTime(Math.max(params.deadline, continueBy));

    const result = await step(context, params, request);
    if (!params.dryRun) {
      await ledger.write(workflowId, {
        done: { ...done, [name]: result },
        continueBy: Date.now() + RESTORE_PATIENCE,
      });
    }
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
