import * as v from 'valibot';

import { PgmusterError, hasCode } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { MINUTE } from '#common/units';
import { isRestoredFor, readMarker } from '#engine/restore-marker';
import { openStash, useStash } from '#engine/restore/build/fetch-once';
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
import { assertClaimed, assertNotManaged } from './patroni-guards.js';
import {
  assertConfirmed,
  assertCopyIsContained,
  assertUndoConfirmed,
  restoreRequestOf,
} from './restore-request.js';
import { noteSite, serverOf, siteIn } from './restore-site.js';
import { PlannedSchema, type StepContext, type StepHandlers } from './step.js';

type Result = Record<string, unknown>;
type RestoreStep = (
  context: StepContext,
  params: RestoreParams,
  request: RestoreRequest,
) => Promise<Result>;

export const restoreSteps: StepHandlers<'restore.'> = {
  'restore.plan': once('plan', async (context, params, request) => {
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
    return { plan: summarizePlan(plan) };
  }),

  // All that takes as long as there is data is done before the server is stopped.
  'restore.verify': once('verify', async (context, params, request) =>
    prepareRestore(
      context.op,
      request,
      hooksOf(context, params),
      () => Date.now() + RESTORE_PATIENCE,
    ),
  ),

  'restore.stop': once('stop', async (context, params, request) => {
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
  }),

  'restore.restore': once('restore', async (context, params, request) => {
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
  }),

  'restore.start': once('start', async (context, params, request) => {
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

  'restore.plan-undo': once('plan-undo', async (context, params, request) => {
    const undo = await planUndo(request.pgdata, context.op);
    if (!params.dryRun) assertUndoConfirmed(context, params, request);
    await assertCanControl(context, params, request);
    return { undo };
  }),

  'restore.undo': once('undo', async ({ op, ledger, workflowId, run }, _, { pgdata }) => {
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
  }),

  'restore.forget-old': once('forget-old', async (context, params, request) => {
    if (!params.dryRun) assertUndoConfirmed(context, params, request);
    return {
      forgotten: await forgetOld(request.pgdata, context.op.source, { isDry: params.dryRun }),
    };
  }),

  'restore.start-old': once('start-old', async (context, params, request) => {
    const { pgconfPath, copyPort } = request;
    const port = copyPort === undefined ? context.cluster.connection.port : undefined;
    await startOldCluster(await serverOf(context, params, request), {
      pgconfPath,
      port,
      signal: context.op.signal,
    });
    return {};
  }),
};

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

/** The steps of which one must have finished before this one. */
function forerunnersOf(name: string, { stop }: RestoreParams): string[] {
  const steps: Readonly<Record<string, string[]>> = {
    verify: ['plan'],
    stop: ['verify', 'plan-undo'],
    restore: [stop ? 'stop' : 'verify'],
    undo: [stop ? 'stop' : 'plan-undo'],
    'start-old': ['undo'],
  };
  return steps[name] ?? [];
}

/** Runs a step only in its turn and in time, and answers a repeat of a finished one from the ledger. */
function once(
  name: string,
  step: RestoreStep,
): (context: StepContext, params: RestoreParams) => Promise<Result> {
  return async (context, params) => {
    const { ledger, workflowId, run } = context;
    // A retry proves everything anew, but never restores a second time.
    const keyOf = (which: string): string =>
      ['restore', 'start', 'undo', 'start-old', 'forget-old'].includes(which)
        ? which
        : `${which} ${run}`;
    const { done, continueBy, cancelled } = await ledger.read(workflowId);
    const repeated = done[keyOf(name)];
    if (repeated) return repeated;
    if ((done['restore'] ?? done['undo']) && !name.startsWith('start')) return {};

    const before = forerunnersOf(name, params);
    if (run <= cancelled || (before.length > 0 && !before.some((one) => done[keyOf(one)]))) {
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
    const hasBegun =
      done['undo begun'] !== undefined ||
      (await readMarker(request.pgdata))?.requestId === workflowId;
    if (!hasBegun) assertInTime(Math.max(params.deadline, continueBy));
    const onlyLooks = ['plan', 'plan-undo', 'verify'].includes(name);
    if (params.members) {
      if (!onlyLooks) await assertClaimed(context, params);
    } else if (
      request.copyPort === undefined &&
      !params.dryRun &&
      !hasBegun &&
      name !== 'forget-old'
    ) {
      await assertNotManaged(context, params, request);
    }
    if (params.dryRun) return step(context, params, request);

    if (['plan', 'verify', 'restore'].includes(name)) {
      useStash(context.op, (context.shared.stash ??= await openStash(context.op, request.pgdata)));
    }
    if (!onlyLooks && name !== 'forget-old') await noteSite(context, request);
    const renew = (): Promise<void> =>
      ledger.update(workflowId, () => ({ continueBy: Date.now() + RESTORE_PATIENCE }));
    const renewing = setInterval(() => void renew().catch(() => {}), MINUTE);
    const result = await step(context, params, request).finally(() => clearInterval(renewing));
    await ledger.note(workflowId, keyOf(name), result);
    await renew();
    return result;
  };
}

export function assertInTime(deadline: number): void {
  if (Date.now() <= deadline) return;

  throw new PgmusterError('JOB_REFUSED', 'the restore has waited too long, so it is not run', {
    facts: { deadline: formatIsoTime(deadline) },
    hint: 'The agent was away, or its clock is wrong. Ask again if the restore is still wanted.',
  });
}
