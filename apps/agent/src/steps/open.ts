/** The steps that open a paused restore, and that start a stopped server. */
import { PgmusterError } from '#common/errors';
import { resolveLinks } from '#common/files';
import { observeDirectory } from '#engine/health/observe-server';
import { findLivingHistory } from '#engine/history/find-living';
import { isInService, readMarker } from '#engine/restore-marker';
import { refuseDestination } from '#engine/restore/observe/destination-guards';
import { lockDirectory } from '#engine/restore/observe/directory-lock';
import { assertOwnDirectory } from '#engine/restore/observe/identity';
import { startAndRecover, type StartRequest } from '#engine/restore/recover/await-recovery';
import {
  checkOpening,
  openServer,
  pendingAction,
  soundLanding,
} from '#engine/restore/recover/open';
import { startOldCluster } from '#engine/restore/undo';
import { isManagedByPatroni } from '#patroni/layout';
import { lookAt } from '#patroni/view';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import { readConfiguration } from '#postgres/conf/configuration';
import { runningPostmaster } from '#postgres/server/postmaster';
import type { RestoreParams } from '#workflows/restore-steps';

import { memberRequest, memberServer } from './member-files.js';
import { assertClaimed, patroniOf } from './patroni-guards.js';
import { assertIsThatRestore } from './restore-request.js';
import { assertInTime } from './restore-turn.js';
import type { StepContext, StepHandlers } from './step.js';

interface Place extends Omit<StartRequest, 'action'> {
  readonly isCopy: boolean;
  readonly pgconfPath: string | undefined;
}

export const openSteps: StepHandlers<'server.'> = {
  async 'server.plan-open'(context, params) {
    const place = await placeOf(context, params);
    // Otherwise a second request would stop the replicas of a cluster that is in service again.
    if (!(await lookAt(patroniOf(context))).claim) {
      throw new PgmusterError('CONFLICT', 'no restore keeps Patroni paused any more', {
        hint: 'It has been opened or undone, or someone has resumed Patroni. Nothing was changed.',
      });
    }
    await assertSameRestore(context, params, place);
    await checkOpening(context.op, place);
    await context.ledger.note(context.workflowId, `plan-open ${context.run}`);
    return {};
  },

  async 'server.open'(context, params) {
    const { op, ledger, workflowId } = context;
    const { done } = await ledger.read(workflowId);
    if (done['start']) return done['start'];

    const place = await placeOf(context, params);
    if (params.members) await assertClaimed(context, params);
    else assertInTime(params.deadline);
    await using _lock = await lockDirectory(place.server.pgdata);
    await assertSameRestore(context, params, place);
    const result = { server: await openServer(op, place) };
    // Under this key, Patroni's steps find that the leader is open.
    await ledger.note(workflowId, 'start', result);
    return result;
  },

  async 'server.start'(context, params) {
    const { ledger, workflowId } = context;
    const { done } = await ledger.read(workflowId);
    if (done['start']) return done['start'];
    if (!done['begun']) assertInTime(params.deadline);

    const result = await start(context, await placeOf(context, params));
    await ledger.note(workflowId, 'start', result);
    return result;
  },
};

/** The cluster's own directory, or a copy that this agent has made of it. No other is touched. */
async function placeOf(context: StepContext, params: RestoreParams): Promise<Place> {
  const { agent, cluster, ledger, op, settings } = context;
  const own = settings.pgdata && (await resolveLinks(settings.pgdata));
  const pgdata = params.pgdata === undefined ? own : await resolveLinks(params.pgdata);
  const isCopy = pgdata !== own;
  const copies = isCopy ? await ledger.copies.of(cluster.name) : [];
  if (pgdata === undefined || (isCopy && !copies.some((copy) => copy.pgdata === pgdata))) {
    throw refuseDestination(
      `the agent ${agent.name} has no ${pgdata ? `copy in "${pgdata}"` : 'data directory'} of "${cluster.name}"`,
      { pgdata },
      "GET /v1/copies lists the copies. Leave `pgdata` out for the cluster's own server.",
    );
  }
  await assertOwnDirectory(op.source, pgdata);

  const { pgBin, connection, commands, patroni } = cluster;
  if (isCopy) {
    // A copy has its own port in its settings.
    const itsOwn = { ...connection, port: undefined };
    return { isCopy, server: { pgBin, pgdata }, connection: itsOwn, pgconfPath: undefined };
  }
  if (!patroni) {
    const server = { pgBin, pgdata, ...commands };
    return { isCopy, server, connection, pgconfPath: settings.pgconfPath };
  }
  const { pgconfPath } = await memberRequest(context, pgdata);
  return { isCopy, server: await memberServer(context, pgdata), connection, pgconfPath };
}

/** A retry, or a step that has waited, must not open what a later restore has put there. */
async function assertSameRestore(
  { ledger, workflowId }: StepContext,
  params: RestoreParams,
  { server: { pgdata } }: Place,
): Promise<void> {
  await assertIsThatRestore(params, pgdata);
  const marker = await readMarker(pgdata);
  const present = JSON.stringify([marker?.requestId, marker?.landing]);
  const first = (await ledger.read(workflowId)).done['opens']?.['restore'];
  if (first === undefined) return ledger.note(workflowId, 'opens', { restore: present });
  if (first === present) return;
  throw new PgmusterError('CONFLICT', `"${pgdata}" has been restored again since this was asked`, {
    facts: { pgdata },
    hint: 'Look at its data, and ask anew if it is to be opened.',
  });
}

async function start(context: StepContext, place: Place): Promise<Record<string, unknown>> {
  const { op, ledger, workflowId } = context;
  const { server, connection, pgconfPath, isCopy } = place;
  const { pgdata } = server;
  await using lock = new AsyncDisposableStack();
  lock.use(await lockDirectory(pgdata));

  const landing = await soundLanding(pgdata);
  const { state, isStandby } = await observeDirectory(pgdata);
  const isUnopened = landing !== undefined && !isStandby && !(await isInService(pgdata));
  const isPatronis =
    !isCopy && state === 'stopped' && (await askPatroni(context, place, isUnopened));
  await ledger.note(workflowId, 'begun');

  if (isUnopened) {
    // A recovery may take hours, and an undo must be able to end it.
    await lock.disposeAsync();
    const action = await pendingAction(pgdata, pgconfPath, landing);
    return { server: await startAndRecover(op, { ...place, action }) };
  }
  if (state !== 'stopped') {
    op.log('notice', 'the server is running already');
    return {};
  }

  if (!isCopy && !isStandby) await assertNotLeftBehind(context, pgdata);
  if (isPatronis) await patroniOf(context).restart();
  else await startOldCluster(server, { pgconfPath, port: connection.port, signal: op.signal });
  op.log('info', `the server has started, on port ${(await runningPostmaster(pgdata))?.port}`);
  return {};
}

/** Whether Patroni is to start the server. It fails if nobody should. */
async function askPatroni(
  context: StepContext,
  { server, pgconfPath }: Place,
  isUnopened: boolean,
): Promise<boolean> {
  const refusal = (problem: string, hint: string): PgmusterError =>
    new PgmusterError('CONFLICT', `the server is not started: ${problem}`, { hint });
  if (!context.cluster.patroni) {
    const { mainFile } = await readConfiguration(server.pgdata, pgconfPath);
    if (server.startCommand || !(await isManagedByPatroni(server.pgdata, mainFile))) return false;
    throw refusal('Patroni runs it', 'Start Patroni on its host, or see its log.');
  }

  const { paused, claim, self } = await lookAt(patroniOf(context));
  if (!paused) throw refusal('Patroni is at work, and starts it itself', "See Patroni's log.");
  if (claim && claim.member !== self.name) {
    throw refusal(
      'it has the rows from before a restore that is not finished',
      'Open that restore, retry it or undo it. Each rebuilds this replica.',
    );
  }
  return !isUnopened;
}

/** A former primary would take writes beside its successor, and archive into the same repository. */
async function assertNotLeftBehind({ op }: StepContext, pgdata: string): Promise<void> {
  const control = await readControlFile(pgdata);
  const timeline = currentTimeline(control);
  const directory = { timeline, lastRun: { kind: 'stopped', at: control.modifiedAt } } as const;
  const { tip, reason } = await findLivingHistory(op, await op.source.catalog(), { directory });
  if (tip === timeline) return;
  throw new PgmusterError(
    'CONFLICT',
    `the server is not started: it is on timeline ${timeline}, and the cluster went on in ${tip}, as ${reason}`,
    {
      facts: { pgdata, timeline, living: tip },
      hint: 'Restore it with `standby`, so that it follows the primary. If it is the one that you want, start it on its host.',
    },
  );
}
