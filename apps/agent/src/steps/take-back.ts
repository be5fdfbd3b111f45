/** The end of a restore or an undo that has failed or was cancelled. */
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

import { PgmusterError, explain, hasCode, type ErrorReport } from '#common/errors';
import { handOverTo, replaceFile } from '#common/files';
import type { Log } from '#common/log';
import { HOUR } from '#common/units';
import type { Operation } from '#engine/operation';
import { RESTORE_LOG } from '#engine/own-files';
import { isInService, readMarker } from '#engine/restore-marker';
import { lockDirectory } from '#engine/restore/observe/directory-lock';
import { readKeptState } from '#engine/restore/observe/kept-state';
import { fingerprintOf, startAgain } from '#engine/restore/stopped-server';
import { settleKept } from '#engine/restore/swap/kept-cluster';
import { planUndo, undoRestore } from '#engine/restore/undo';
import { logTail, stopServer, type ServerLocation } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';
import { UNKNOWN, UNTOUCHED, type Left } from '#workflows/left';
import type { RestoreParams } from '#workflows/restore-steps';

import { THIS_PROCESS, serverOf, siteIn, type RestoreSite } from './restore-site.js';
import type { StepContext } from './step.js';
import { decideWayOut, type Scene } from './way-out.js';

export interface Ending extends Pick<StepContext, 'cluster' | 'ledger' | 'workflowId' | 'run'> {
  readonly params: RestoreParams;
  readonly failure: ErrorReport;
  readonly log: Log;
  /** Gives `work` the repository, or undefined while that is away. */
  withRepository(work: (op: Operation | undefined) => Promise<unknown>): Promise<unknown>;
}

type Ledgered = Pick<StepContext, 'ledger' | 'workflowId'>;

interface AtSite extends Ending {
  readonly site: RestoreSite;
  readonly server: ServerLocation;
}

/**
 * Has the server that ran before run again, where that loses nothing, and says what is left. Under
 * Patroni it starts no server.
 */
export async function takeBack(ending: Ending): Promise<Left> {
  const { ledger, workflowId, run, params } = ending;
  const entry = await ledger.read(workflowId);
  const site = siteIn(entry);
  if (!site) return UNTOUCHED;
  const at = { ...ending, site, server: await serverOf(ending, params, site) };

  // Whoever can write to the queue could hand a job of a finished restore out again, as a cancelled one.
  const last = params.start ? ['start', 'start-old'] : ['restore', 'undo'];
  const isOver = !site.busy || site.busy.run > run || last.some((key) => entry.done[key]);
  if (isOver) return observe(at);

  let failure: PgmusterError | undefined;
  if (Date.now() <= entry.continueBy) {
    await bringBack(at).catch((error: unknown) => (failure = explain(error)));
  } else if (site.stopped) {
    failure = refusal('the agent was away so long that another server may have taken over');
  }

  const left = await observe(at);
  await noteEnd(at, left);
  const isForeign = hasCode(failure, 'LOCKED', 'CONFLICT');
  const problem = failure?.message ?? (left.canUndo ? await remarkOnKept(site) : null);
  return { ...left, ...(isForeign && { cluster: 'unknown' }), problem };
}

/** Only one cluster is kept, so after two restores in a row an undo goes back before both. */
async function remarkOnKept({ pgdata, stopped }: RestoreSite): Promise<string | null> {
  const known = stopped?.fingerprint;
  if (known === undefined || known === (await fingerprintOf(pgdata, 'kept'))) return null;
  return 'the kept cluster, which an undo puts back, is the one from before an earlier restore';
}

/** Says what is left, and changes nothing. */
export async function lookAtSite(context: Ledgered): Promise<Left> {
  const site = siteIn(await context.ledger.read(context.workflowId));
  return site ? observe({ ...context, site }) : UNTOUCHED;
}

async function bringBack(at: AtSite): Promise<void> {
  const { site, server, params, log } = at;
  const { pgdata } = site;
  await awaitShutdown(pgdata);
  {
    await using _lock = await lockDirectory(pgdata);
    await settleKept(pgdata, log);
  }

  if (decideWayOut(await sceneOf(at)) !== 'leave') {
    await stopServer(server);
    // It may have opened just before the stop.
    if (decideWayOut(await sceneOf(at)) === 'stop and undo') await undoSwap(at);
  }
  if (!site.stopped || params.members || (await runningPostmaster(pgdata))) return;

  const cluster = await clusterOf(at);
  if (cluster !== 'as it was' && !(cluster === 'undone' && params.start)) return;
  // Nothing follows a stop that was cut off, and an undo has checked what it puts back.
  const known = cluster === 'as it was' ? site.stopped.fingerprint : undefined;
  const stopped = { ...site.stopped, fingerprint: known ?? (await fingerprintOf(pgdata)) };
  if (!(await startAgain(server, stopped, site.pgconfPath))) {
    throw new PgmusterError('CONFLICT', 'something else has changed its directory', {
      hint: 'See what it holds.',
    });
  }
  log('notice', 'the old server has been started again');
}

/** A stop that was given up goes on by itself. */
async function awaitShutdown(pgdata: string): Promise<void> {
  for (const end = Date.now() + HOUR; (await runningPostmaster(pgdata))?.status === 'stopping';) {
    if (Date.now() > end) throw refusal('it has been shutting down for an hour');
    await sleep(100);
  }
}

async function sceneOf(at: AtSite): Promise<Scene> {
  const { site, params, failure } = at;
  const { pgdata, stopped, busy } = site;
  const cluster = await clusterOf(at);
  // The API has given up on an agent that was gone, and would not hear that a retry must begin anew.
  const isHeard = busy?.process === THIS_PROCESS && failure.code !== 'AGENT_OFFLINE';
  const keepsStopped =
    isHeard &&
    stopped?.fingerprint !== undefined &&
    stopped.fingerprint === (await fingerprintOf(pgdata, 'kept'));
  const isRunning = (await runningPostmaster(pgdata)) !== undefined;
  const mustCount = cluster === 'opened' && keepsStopped && !isRunning;

  return {
    cluster,
    isRunning,
    isCancelled: failure.code === 'CANCELLED',
    keepsStopped,
    hasCommits: !mustCount || (await planUndo(pgdata, undefined)).leftBehind.length > 0,
    isUnderPatroni: params.members !== undefined,
  };
}

/** The restored server's last words go with its files, and are often all that says why it has failed. */
async function undoSwap(at: AtSite): Promise<void> {
  const { site, log } = at;
  const logFile = join(site.pgdata, RESTORE_LOG);
  const lastWords = await logTail(logFile, 200);
  const surroundings = { log, signal: new AbortController().signal };
  await at.withRepository((op) => undoRestore(surroundings, site.pgdata, op));
  log('notice', 'the restored cluster has been removed, and the old one put back');

  if (lastWords === '') return;
  const owner = handOverTo(await stat(site.pgdata));
  await replaceFile(logFile, `${lastWords}\n`, { owner, mode: 0o600 }).catch(() => {});
}

async function clusterOf({
  site,
  ledger,
  workflowId,
}: Ledgered & Pick<AtSite, 'site'>): Promise<Left['cluster']> {
  const { pgdata } = site;
  const kept = await readKeptState(pgdata);
  if (kept?.phase === 'moving' || kept?.phase === 'swapping') return 'incomplete';

  const { done } = await ledger.read(workflowId);
  if (done['undo'] || (done['undo begun'] && kept?.phase !== 'kept')) return 'undone';
  const marker = await readMarker(pgdata);
  if (marker?.finished === false) return 'incomplete';
  if (marker?.requestId !== workflowId) return 'as it was';
  return (await isInService(pgdata)) ? 'opened' : 'restored';
}

async function observe(at: Ledgered & Pick<AtSite, 'site'>): Promise<Left> {
  const { pgdata } = at.site;
  const cluster = await clusterOf(at);
  const kept = await readKeptState(pgdata);
  const isReplaced = cluster !== 'as it was' && cluster !== 'undone';
  return {
    ...UNKNOWN,
    cluster,
    server: await runningPostmaster(pgdata).then(
      (postmaster) => (postmaster ? 'running' : 'stopped'),
      () => 'unknown',
    ),
    pgdata,
    canUndo: isReplaced && kept !== undefined && kept.phase !== 'discarding',
  };
}

/** Has the ledger say what the directory says, so that a retry does what is still to do. */
function noteEnd({ ledger, workflowId, run, site }: AtSite, { cluster }: Left): Promise<void> {
  return ledger.update(workflowId, (entry) => {
    const { pgdata, pgconfPath, copyPort } = site;
    const done: typeof entry.done = { ...entry.done, site: { pgdata, pgconfPath, copyPort } };
    if (cluster === 'as it was') for (const key of ['restore', 'undo begun']) delete done[key];
    if (cluster === 'restored' || cluster === 'opened') done['restore'] ??= {};
    if (cluster === 'undone') done['undo'] ??= {};
    return { done, cancelled: Math.max(entry.cancelled, run) };
  });
}

function refusal(message: string): PgmusterError {
  return new PgmusterError('JOB_REFUSED', message, { hint: 'Start the server by hand.' });
}
