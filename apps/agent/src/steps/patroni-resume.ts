import { PgmusterError, explain, hasCode, type ErrorReport } from '#common/errors';
import { resolveLinks } from '#common/files';
import { readMarker } from '#engine/restore-marker';
import { lockDirectory } from '#engine/restore/observe/directory-lock';
import { settleKept } from '#engine/restore/swap/kept-cluster';
import { tidyUp } from '#engine/restore/swap/tidy-up';
import { isOurPause, releaseCluster } from '#patroni/pause';
import { awaitView, leads, lookAt, type PatroniView } from '#patroni/view';
import { runningPostmaster } from '#postgres/server/postmaster';
import { StepFailure } from '#workflows/failure';
import type { JobParams } from '#workflows/jobs';
import { UNKNOWN, UNTOUCHED, type Left } from '#workflows/left';
import { staysPaused, type RestoreParams } from '#workflows/restore-steps';

import { patroniOf } from './patroni-guards.js';
import type { StepContext } from './step.js';
import { lookAtSite, takeBack } from './take-back.js';

/** In the ledger from just before Patroni is asked to pause. */
export const PAUSE_NOTE = 'pause begun';

/**
 * The last step, which runs whatever has happened. It ends the pause if the cluster is whole: restored,
 * or as it was. In between, a Patroni at work could promote a replica that has the old rows.
 */
export async function resume(
  context: StepContext,
  params: JobParams<'patroni.resume'>,
): Promise<object> {
  const { failure } = params;
  const { op, ledger, workflowId, run, settings } = context;
  // No step of this run may begin after this one.
  await ledger.update(workflowId, ({ cancelled }) => ({ cancelled: Math.max(cancelled, run) }));
  const note = (await ledger.read(workflowId)).done[PAUSE_NOTE];
  const pgdata = await resolveLinks(settings.pgdata!);
  await tidyUp(pgdata, op.log, ({ requestId }) => requestId === workflowId);
  if (!note) return failure ? { left: UNTOUCHED } : {};

  const patroni = patroniOf(context);
  try {
    const view = await awaitView(patroni, 'answered', () => true);
    // Someone has resumed it, or a retry or another restore has taken the pause over.
    if (view.claim?.workflow !== workflowId || view.claim.run > run) {
      return { paused: view.paused, ...(failure && { left: await lookAtSite(context) }) };
    }

    if (failure) {
      const left = await takeLeaderBack(context, params, pgdata, failure);
      if (view.claim.inherited || left.cluster !== 'as it was') {
        throw unfinished(context, failure, { ...left, paused: true });
      }
      if (note['wasLeader']) await putBackInService(context, pgdata, view);
    } else if (staysPaused(params)) {
      op.log(
        'notice',
        'Patroni stays paused, and its replicas keep the old rows, until the restore is opened or undone',
      );
      return { paused: true };
    } else if (!leads(view)) {
      throw patroni.failure(
        `${view.self.name} is no longer the leader`,
        'Start it with "patronictl restart", then retry.',
      );
    }

    // Read again, since someone may have made the pause theirs meanwhile.
    const last = await lookAt(patroni);
    await releaseCluster(patroni, last);
    if (isOurPause(last)) {
      await awaitView(
        patroni,
        'noticed the end of the pause',
        ({ node, paused }) => paused || !node.pause,
      );
      op.log('info', `Patroni is at work again${failure ? ', with the cluster as it was' : ''}`);
    } else {
      op.log(
        'warning',
        `Patroni stays paused, since someone else paused it${failure ? '; replicas that were stopped start when it is resumed' : ''}`,
      );
    }
    return { paused: !isOurPause(last), ...(failure && { left: await asItWas(pgdata) }) };
  } catch (thrown) {
    if (hasCode(thrown, 'PATRONI_PAUSED', 'LOCKED', 'INTERRUPTED') || !context.isFinal(thrown)) {
      throw thrown;
    }
    const { message, facts, hint } = explain(thrown);
    throw new PgmusterError('PATRONI_PAUSED', `Patroni may still be paused: ${message}`, {
      facts: { ...facts, earlierFailure: failure?.message },
      hint: `${hint} A retry of the workflow ends the pause.`,
    });
  }
}

/** Puts the old leader's cluster back unless the restored one has opened, and says which is there. */
async function takeLeaderBack(
  context: StepContext,
  params: RestoreParams,
  pgdata: string,
  failure: ErrorReport,
): Promise<Left> {
  const { op } = context;
  {
    // This waits for a step that is still at work, and rolls back a swap that a kill has cut off.
    await using _lock = await lockDirectory(pgdata);
    await settleKept(pgdata, op.log);
  }
  const left = await takeBack({
    ...context,
    params,
    failure,
    log: op.log,
    withRepository: (work) => work(op),
  });
  if (left.server !== 'untouched') return left;

  // An agent of an earlier version, which notes no site, may have come that far.
  const isReplaced = (await readMarker(pgdata))?.requestId === context.workflowId;
  const { done } = await context.ledger.read(context.workflowId);
  return isReplaced || done['undo begun'] ? { ...UNKNOWN, pgdata } : asItWas(pgdata);
}

async function asItWas(pgdata: string): Promise<Left> {
  const server = (await runningPostmaster(pgdata)) ? 'running' : 'stopped';
  return { ...UNTOUCHED, pgdata, server };
}

/** The leader must be back before the replicas, or one that lacks its last commits could win the race. */
async function putBackInService(
  context: StepContext,
  pgdata: string,
  view: PatroniView,
): Promise<void> {
  if (view.leader && !leads(view)) return;
  const patroni = patroniOf(context);
  if ((await runningPostmaster(pgdata))?.status !== 'ready') await patroni.restart();
  await awaitView(
    patroni,
    'taken the lead again',
    (now) => leads(now) && now.node.state === 'running',
  );
}

function unfinished(
  { workflowId, cluster }: StepContext,
  { code, message, facts, hint }: ErrorReport,
  left: Left,
): PgmusterError {
  const error = new PgmusterError(
    'PATRONI_PAUSED',
    `the restore has not finished, so Patroni stays paused: ${message}`,
    {
      facts: { ...facts, cause: code },
      hint: `${code === 'CANCELLED' ? '' : `${hint} `}POST /v1/workflows/${workflowId}/retry goes on, and POST /v1/clusters/${cluster.name}/restores with \`undo\` puts the old cluster back. Either needs \`confirm\`, and ends the pause; do not resume Patroni by hand before that.`,
    },
  );
  return new StepFailure(error, { left });
}
