import { PgmusterError, messageOf } from '#common/errors';
import { resolveLinks } from '#common/files';
import { storeServerHistory } from '#engine/backup/server-history';
import { notePrimary, primaryTimeline } from '#engine/journal/sightings';
import { isRestoredFor, readMarker } from '#engine/restore-marker';
import { reopenOnLatestTimeline } from '#engine/restore/reopen';
import { claimCluster } from '#patroni/pause';
import { indirectReplicas, permanentLogicalSlots } from '#patroni/settings';
import { awaitView, leads, lookAt, type PatroniView } from '#patroni/view';
import { switchWal } from '#postgres/client/backup-protocol';
import { Session } from '#postgres/client/session';
import { assertPgCtlVersion } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

import { memberRequest, memberServer, noteMemberFiles } from './member-files.js';
import {
  assertAsPlanned,
  assertClaimed,
  assertNotCitus,
  leaderOf,
  patroniOf,
} from './patroni-guards.js';
import { rebuildReplica, stopReplica } from './patroni-replica.js';
import { PAUSE_NOTE, resume } from './patroni-resume.js';
import { assertInTime } from './restore-turn.js';
import type { StepContext, StepHandlers } from './step.js';

/** The steps that go around a restore of the leader, when a whole Patroni cluster is taken back. */
export const patroniSteps: StepHandlers<'patroni.'> = {
  async 'patroni.check'(context, params) {
    const { op, cluster, settings } = context;
    const patroni = patroniOf(context);
    const view = await lookAt(patroni);
    assertAsPlanned(context, params, view);
    const pgdata = await resolveLinks(settings.pgdata!);
    // An undo brings this group back in line with the others.
    if (!params.undo) await assertNotCitus(context, pgdata);
    await assertPgCtlVersion({ pgBin: cluster.pgBin, pgdata }, op.repository.cluster.majorVersion);
    await patroni.assertMayChange();
    await noteMemberFiles(context, view.self);

    if (view.self.name !== leaderOf(params)) return {};
    if (view.paused && !view.claim) {
      op.log('notice', 'someone has paused Patroni, and it will stay paused');
    }
    const replicas = params.members!.slice(1).map(({ member }) => member);
    return { patroni: { scope: view.node.patroni.scope, leader: view.self.name, replicas } };
  },

  async 'patroni.pause'(context, params) {
    const { op, ledger, workflowId, run } = context;
    const { done, cancelled, continueBy } = await ledger.read(workflowId);
    if (done[`pause ${run}`]) return {};
    const isProven = [
      ...['verify', 'plan-undo', 'plan-open'].map((step) => `${step} ${run}`),
      'restore',
      'undo',
    ].some((key) => done[key]);
    if (run <= cancelled || !isProven) {
      throw new PgmusterError(
        'JOB_REFUSED',
        'Patroni is not paused: the restore has ended, or has not come this far here',
        {
          hint: 'Retry the workflow if the restore is still wanted.',
        },
      );
    }
    assertInTime(Math.max(params.deadline, continueBy));

    const patroni = patroniOf(context);
    const view = await lookAt(patroni);
    assertAsPlanned(context, params, view);
    if (done['restore'] ?? done['undo']) await assertNotSuperseded(context, view);
    // Noted first, so that the last step knows of a pause whose reply was lost.
    await ledger.note(workflowId, PAUSE_NOTE, {
      wasLeader: leads(view) || done[PAUSE_NOTE]?.['wasLeader'] === true,
    });
    await claimCluster(patroni, view, { workflow: workflowId, run });
    await assertClaimed(context, params);
    await ledger.note(workflowId, `pause ${run}`);
    if (!view.paused) op.log('info', 'Patroni is paused');
    return {};
  },

  'patroni.stop': stopReplica,

  // Patroni starts the server anew, so that it runs with Patroni's command line, log and control group.
  async 'patroni.lead'(context, params) {
    const { op, settings, ledger, workflowId } = context;
    const { done } = await ledger.read(workflowId);
    if (done['lead']) return done['lead'];
    if (!done['start'] && !done['undo']) {
      throw new PgmusterError('JOB_REFUSED', 'the restore has not come this far here', {
        hint: 'Retry the workflow.',
      });
    }

    await assertClaimed(context, params);
    const pgdata = await resolveLinks(settings.pgdata!);
    if (params.undo) {
      const { pgconfPath } = await memberRequest(context, pgdata);
      await reopenOnLatestTimeline(op, await memberServer(context, pgdata), pgconfPath);
    }
    const patroni = patroniOf(context);
    await patroni.restart();
    const leading = await awaitView(
      patroni,
      'taken the lead',
      (view) => leads(view) && Boolean(view.node.xlog?.location),
    );

    // The replicas are built along this timeline, whether the archiver has got to its history or not.
    const timeline = await primaryTimeline(op.repository, pgdata);
    if (timeline === undefined) {
      throw patroni.failure(
        `Patroni's leader does not run on "${pgdata}"`,
        'Check pgdata and patroniUrl in the agent file.',
      );
    }
    await storeServerHistory(op, pgdata, timeline);
    await notePrimary(op.repository, pgdata);

    await archiveForReplicas(context, pgdata, leading);
    const slots = params.undo ? [] : permanentLogicalSlots(leading.config);
    if (slots.length > 0) {
      op.log(
        'warning',
        `Patroni makes these logical slots anew: ${slots.join(', ')}. Their subscribers go on with the rows that this restore has taken back, so make each subscription anew`,
      );
    }

    const result = { leader: { timeline, position: leading.node.xlog!.location } };
    await ledger.note(workflowId, 'lead', result);
    return result;
  },

  'patroni.rebuild': rebuildReplica,
  'patroni.resume': resume,
};

/**
 * A rebuilt replica must reach the leader's present position. One that does not stream, or whose
 * source is still being rebuilt, finds that only in the archive, so the segment is closed for it.
 */
async function archiveForReplicas(
  { op, cluster }: StepContext,
  pgdata: string,
  view: PatroniView,
): Promise<void> {
  const replicas = indirectReplicas(view);
  if (replicas.length === 0) return;
  try {
    const localPort = (await runningPostmaster(pgdata))?.port;
    await using session = await Session.open({ ...cluster.connection, localPort }, op);
    await switchWal(session);
  } catch (error) {
    op.signal.throwIfAborted();
    op.log(
      'warning',
      `run "SELECT pg_switch_wal()" on the leader, or ${replicas.join(', ')} may wait for WAL in vain. It has failed here: ${messageOf(error)}`,
    );
  }
}

/** A retry goes on from the leader that its workflow has made, and would else call another's rows its own. */
async function assertNotSuperseded(
  { settings, workflowId }: StepContext,
  { claim }: PatroniView,
): Promise<void> {
  if (claim?.workflow === workflowId) return;
  if (isRestoredFor(await readMarker(await resolveLinks(settings.pgdata!)), workflowId)) return;

  throw new PgmusterError(
    'JOB_REFUSED',
    'this restore has been undone or replaced since, so it does not go on',
    {
      hint: 'Ask for a new restore if its target is still wanted.',
    },
  );
}
