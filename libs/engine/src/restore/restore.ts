import { hasCode, messageOf } from '#common/errors';
import { resolveLinks } from '#common/files';
import { assertNoServer } from '#postgres/server/postmaster';
import { parseLsn } from '#postgres/wal/lsn';

import { noteSighting } from '../journal/sightings.js';
import type { Operation } from '../operation.js';
import { isRestoredFor, readMarker } from '../restore-marker.js';
import { readChain, withSoundChain } from './build/prove-chain.js';
import { removeStage } from './build/stage.js';
import { copyWalToArchive } from './build/supply-wal.js';
import { completePlan, type FullPlan } from './decide/full-plan.js';
import { plannedLanding } from './decide/landing.js';
import { planRestore, type RestorePlan } from './decide/plan.js';
import { assertUntouched } from './observe/destination.js';
import { readStageState } from './observe/stage-state.js';
import { Preparation, type PreparationHooks } from './preparation.js';
import type { RestoreRequest } from './restore-request.js';
import { WalKeeper } from './swap/keep-wal.js';
import { settleKept } from './swap/kept-cluster.js';
import { replaceCluster } from './swap/replace-cluster.js';
import { warnOfWaste } from './swap/tidy-up.js';

export interface RestoreHooks extends PreparationHooks {
  /** Stops a server that runs in the destination. It is called as late as can be; without it, such a server is refused. */
  readonly stopServer?: () => Promise<void>;
  /** The caller starts the server next, and only then has `tidyUp` remove what the swap has left. */
  readonly startsServer?: boolean;
}

/** Replaces the destination with a cluster that recovers to the target when it is started. */
export async function restore(
  op: Operation,
  request: RestoreRequest,
  hooks: RestoreHooks = {},
): Promise<RestorePlan & Partial<FullPlan>> {
  const pgdata = await resolveLinks(request.pgdata);
  if (!hooks.stopServer) await assertNoServer(pgdata).catch(withHintFor(request));
  await using preparation = await Preparation.begin(op, request, hooks);
  if (isRestoredFor(await readMarker(pgdata), request.requestId)) {
    return await planRestore(op, request);
  }

  try {
    let { plan, stage } = await preparation.prepare();
    if (plan.destination.isRunning && hooks.stopServer) {
      await hooks.stopServer();
      // The server has written its last WAL, and anything else may have changed while it ran.
      ({ plan, stage } = await preparation.prepare());
    }

    const keeper = await WalKeeper.save(op, plan);
    if (plan.supply.by === 'cp') await copyWalToArchive(op, plan, plan.owner);
    await noteRestore(op, plan);
    await preparation.assertHeld();
    await assertUntouched(plan.destination);
    op.signal.throwIfAborted();

    await replaceCluster(op, plan, keeper, stage);
    if (!hooks.startsServer) await removeStage(pgdata).catch(warnOfWaste(op.log, pgdata));
    return plan;
  } catch (error) {
    await settleKept(pgdata, op.log).catch((failure: unknown) =>
      op.log(
        'warning',
        `"pgmuster restore --undo" has yet to put the old cluster back: ${messageOf(failure)}`,
      ),
    );
    // What a workflow's earlier step has built may serve the next attempt, until it expires.
    const left = await readStageState(pgdata);
    if (left?.phase !== 'built' || left.expiresAt === null) {
      await removeStage(pgdata).catch(warnOfWaste(op.log, pgdata));
    }
    throw error;
  }
}

/**
 * Does all of a restore that needs no stop of the destination's server. A `restore` that follows by
 * `expiresAt` finds the files built; it is to be told the chain that this returns as `proven`.
 */
export async function prepareRestore(
  op: Operation,
  request: RestoreRequest,
  hooks: PreparationHooks,
  expiresAt: () => number,
): Promise<{ proven: string[] }> {
  await using preparation = await Preparation.begin(op, request, hooks);
  const { plan, stage } = await preparation.prepare();
  await stage?.leaveUntil(expiresAt());
  return { proven: stage ? [] : plan.chain.map(({ id }) => id) };
}

/** Proves all that a restore proves, while the destination's server may still run. It writes nothing at all. */
export async function checkRestore(op: Operation, request: RestoreRequest): Promise<FullPlan> {
  return withSoundChain(op, await planRestore(op, request), async (plan) => {
    await readChain(op, plan);
    return completePlan(op, plan, await op.source.files(plan.chain));
  });
}

/** Whoever asks for a copy must not be advised to stop what may be production. */
function withHintFor({ copyPort }: RestoreRequest): (error: unknown) => never {
  return (error) => {
    if (copyPort === undefined || !hasCode(error, 'SERVER_RUNNING')) throw error;
    throw error.amended({
      hint: 'Give the copy a new directory with -D. Only if that is a copy too, stop its server, or give --stop.',
    });
  };
}

/** Says in advance whether the timeline that this restore begins will be the cluster's or a copy's. */
async function noteRestore({ repository }: Operation, plan: RestorePlan): Promise<void> {
  const kind = plan.decision.journal;
  if (kind === 'nothing') return;

  const { timeline, known, from, to } = plannedLanding(plan);
  await noteSighting(repository, {
    kind,
    pgdata: plan.destination.pgdata,
    timeline,
    known,
    landing: { from: parseLsn(from), to: to === null ? null : parseLsn(to) },
  });
}
