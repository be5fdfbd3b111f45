import * as v from 'valibot';

import { PgmusterError, hasCode } from '#common/errors';
import { isRestoredFor, readMarker } from '#engine/restore-marker';
import { holdChain } from '#engine/restore/build/holds';
import { planRestore } from '#engine/restore/decide/plan';
import { summarizePlan } from '#engine/restore/decide/plan-summary';
import { forgetOld } from '#engine/restore/forget-old';
import { assertPortIsFree } from '#engine/restore/observe/copy-port';
import { readKeptState } from '#engine/restore/observe/kept-state';
import type { PreparationHooks } from '#engine/restore/preparation';
import { actionOf, startAndRecover } from '#engine/restore/recover/await-recovery';
import { checkRestore, prepareRestore, restore } from '#engine/restore/restore';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { fingerprintOf } from '#engine/restore/stopped-server';
import { tidyUp } from '#engine/restore/swap/tidy-up';
import { planUndo, startOldCluster, undoRestore } from '#engine/restore/undo';
import { assertPgCtlVersion, stopServer } from '#postgres/server/pg-ctl';
import { assertNoServer, runningPostmaster } from '#postgres/server/postmaster';
import { RESTORE_PATIENCE } from '#workflows/jobs';
import type { RestoreParams } from '#workflows/restore-steps';

import { registerCopy } from './copies.js';
import {
  assertConfirmed,
  assertCopyIsContained,
  assertIsThatRestore,
  assertUndoConfirmed,
} from './restore-request.js';
import { noteSite, serverOf, siteIn } from './restore-site.js';
import { once } from './restore-turn.js';
import { PlannedSchema, type StepContext, type StepHandlers } from './step.js';

export const restoreSteps: StepHandlers<'restore.'> = {
  'restore.plan': once(
    { key: 'plan', effect: 'looks', fetches: true },
    async (context, params, request) => {
      const plan = params.dryRun
        ? await checkRestore(context.op, request)
        : await planRestore(context.op, request);
      await assertCopyIsContained(context, plan);
      if (!params.dryRun) {
        assertConfirmed(context, params, plan);
        if (!params.stop) await assertNoServer(request.pgdata);
      }
      await assertCanControl(context, params, request);
      if (params.start && params.copyPort) await assertPortIsFree(request.pgdata, params.copyPort);
      const warnings = [...plan.warnings, ...(mayStream(request) ? [] : [NO_UPSTREAM])];
      return { plan: summarizePlan({ ...plan, warnings }) };
    },
  ),

  // All that takes as long as there is data is done before the server is stopped.
  'restore.verify': once(
    { key: 'verify', effect: 'looks', fetches: true, after: () => ['plan'] },
    async (context, params, request) =>
      prepareRestore(
        context.op,
        request,
        hooksOf(context, params),
        () => Date.now() + RESTORE_PATIENCE,
      ),
  ),

  'restore.stop': once(
    { key: 'stop', effect: 'stops', after: () => ['verify', 'plan-undo'] },
    async (context, params, request) => {
      const { op, workflowId } = context;
      try {
        const running = await runningPostmaster(request.pgdata);
        if (running) await noteSite(context, request, { port: running.port });
        await stopServer(await serverOf(context, params, request), 'fast', op.signal);

        // An earlier attempt may have been the one that stopped it.
        const { stopped } = siteIn(await context.ledger.read(workflowId))!;
        const fingerprint = await fingerprintOf(request.pgdata);
        if (stopped) await noteSite(context, request, { ...stopped, fingerprint });
        return {};
      } catch (error) {
        if (context.isFinal(error)) {
          await tidyUp(request.pgdata, op.log, ({ requestId }) => requestId === workflowId);
        }
        throw error;
      }
    },
  ),

  'restore.restore': once(
    {
      key: 'restore',
      effect: 'replaces',
      fetches: true,
      after: ({ stop }) => [stop ? 'stop' : 'verify'],
    },
    async (context, params, request) => {
      if (isRestoredFor(await readMarker(request.pgdata), context.workflowId)) return {};
      const { done } = await context.ledger.read(context.workflowId);
      const verified = v.safeParse(VerifiedSchema, done[`verify ${context.run}`]);
      const plan = await restore(context.op, request, {
        ...hooksOf(context, params),
        proven: verified.success ? verified.output.proven : [],
        startsServer: params.start,
      }).catch((error: unknown) => {
        if (!params.members || !hasCode(error, 'SERVER_RUNNING')) throw error;
        throw error.amended({
          hint: 'The cluster is untouched. Patroni starts a replica that has no leader again, even in a pause. Promote it with "patronictl failover", then restore again.',
        });
      });
      return { plan: summarizePlan(plan) };
    },
  ),

  'restore.start': once({ key: 'start', effect: 'starts' }, async (context, params, request) => {
    const { op, cluster, workflowId } = context;
    const { pgdata, copyPort } = request;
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

    const server = await startAndRecover(op, {
      server: await serverOf(context, params, request),
      // A copy has its own port in its settings.
      connection:
        copyPort === undefined ? cluster.connection : { ...cluster.connection, port: undefined },
      action: actionOf(request),
    });
    return { server };
  }),

  'restore.plan-undo': once(
    { key: 'plan-undo', effect: 'looks' },
    async (context, params, request) => {
      await assertIsThatRestore(params, request.pgdata);
      const undo = await planUndo(request.pgdata, context.op);
      if (!params.dryRun) assertUndoConfirmed(context, params, request);
      await assertCanControl(context, params, request);
      return { undo };
    },
  ),

  'restore.undo': once(
    { key: 'undo', effect: 'replaces', after: ({ stop }) => [stop ? 'stop' : 'plan-undo'] },
    async ({ op, ledger, workflowId, run }, _, { pgdata }) => {
      const { done } = await ledger.read(workflowId);
      const planned = v.parse(PlannedUndoSchema, done[`plan-undo ${run}`]);
      const kept = await readKeptState(pgdata);
      // An attempt that was killed after its last step has nothing left to do.
      if (!kept && done['undo begun']) return planned;
      if ((await planUndo(pgdata, op)).keptSince !== planned.undo.keptSince) {
        throw new PgmusterError(
          'JOB_REFUSED',
          `"${pgdata}" has been restored again since the undo was planned`,
          {
            facts: { pgdata },
            hint: 'Ask for a new undo if that is still wanted.',
          },
        );
      }

      if (kept) await ledger.note(workflowId, 'undo begun');
      return { undo: await undoRestore(op, pgdata, op) };
    },
  ),

  'restore.forget-old': once(
    { key: 'forget-old', effect: 'forgets' },
    async (context, params, request) => {
      await assertIsThatRestore(params, request.pgdata);
      if (!params.dryRun) assertUndoConfirmed(context, params, request);
      return {
        forgotten: await forgetOld(request.pgdata, context.op.source, { isDry: params.dryRun }),
      };
    },
  ),

  'restore.start-old': once(
    { key: 'start-old', effect: 'starts', after: () => ['undo'] },
    async (context, params, request) => {
      const { pgconfPath, copyPort } = request;
      const port = copyPort === undefined ? context.cluster.connection.port : undefined;
      await startOldCluster(await serverOf(context, params, request), {
        pgconfPath,
        port,
        signal: context.op.signal,
      });
      return {};
    },
  ),
};

const NO_UPSTREAM =
  "this standby will not stream, and gets only the WAL that is archived. To have it stream, put primaryConninfo into the agent's file, and send the agent SIGHUP";

function mayStream({ standby }: RestoreRequest): boolean {
  return standby === undefined || standby.primaryConninfo !== undefined;
}

const VerifiedSchema = v.object({ proven: v.array(v.string()) });

function hooksOf(context: StepContext, params: RestoreParams): PreparationHooks {
  return {
    stash: context.shared.stash,
    async approve(plan) {
      assertConfirmed(context, params, plan);
      await assertCopyIsContained(context, plan);
      await registerCopy(context, plan);
    },
  };
}

const PlannedUndoSchema = v.object({ undo: v.looseObject({ keptSince: v.string() }) });

/** Found out before the cluster is gone. */
async function assertCanControl(
  context: StepContext,
  params: RestoreParams,
  request: RestoreRequest,
): Promise<void> {
  const server = await serverOf(context, params, request);
  if ((params.stop && !server.stopCommand) || (params.start && !server.startCommand)) {
    await assertPgCtlVersion(server, context.op.repository.cluster.majorVersion);
  }
}
