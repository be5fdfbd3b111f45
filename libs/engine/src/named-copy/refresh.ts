import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import type { Refresh } from '#catalog/refresh';
import { hasCode, messageOf } from '#common/errors';
import { handOverTo, type Owner } from '#common/files';
import { formatIsoTime, parseTimeSpan } from '#common/time';
import { editConf } from '#postgres/conf/conf-edit';
import { confLine } from '#postgres/conf/conf-file';
import { assertPgCtlVersion, postgresUser, stopServer } from '#postgres/server/pg-ctl';
import { runningPostmaster } from '#postgres/server/postmaster';

import type { Operation } from '../operation.js';
import { readMarker } from '../restore-marker.js';
import { holdChain } from '../restore/build/holds.js';
import { summarizePlan } from '../restore/decide/plan-summary.js';
import type { RestorePlan } from '../restore/decide/plan.js';
import { copyStanding } from '../restore/observe/copy-standing.js';
import { nearestExisting, refuseDestination } from '../restore/observe/destination-guards.js';
import { lockDirectory } from '../restore/observe/directory-lock.js';
import { restore } from '../restore/restore.js';
import {
  claimDirectory,
  currentGeneration,
  makeCurrent,
  newGeneration,
  type CopyHome,
  type Generation,
} from './generations.js';
import { PRIVATE_PORT, workInPrivate, type Login } from './private-work.js';
import type { CopyScript } from './script.js';
import { assertPortIsFree, serve, serverIn, settle } from './serving.js';
import { startWatchdog } from './watchdog.js';

export interface RefreshRequest extends CopyHome {
  readonly port: number;
  readonly script: CopyScript | undefined;
  /** PostgreSQL's settings for the served copy, over the original's. */
  readonly settings: Readonly<Record<string, string>>;
  /** A role and a database of the cluster. */
  readonly login: Login;
  /** Names the request, so that repeating it does not refresh a second time. */
  readonly workflowId: string;
}

/** The original's values lead to its archive and its primary, and may hold their passwords. */
export const CUT_OFF = { archive_mode: 'off', archive_command: '', primary_conninfo: '' };

/**
 * Restores the cluster's latest state beside the copy that is served, runs the script on it in
 * private, and only then puts it in that one's place. Whatever fails, the old copy serves on.
 */
export async function refreshCopy(op: Operation, request: RefreshRequest): Promise<Refresh> {
  const { directory, port, workflowId, pgBin } = request;
  await using _lock = await lockDirectory(directory);
  await claimDirectory(request, await ownerFor(op, directory));
  const settleQuietly = (): Promise<void> =>
    settle(request, op.log).catch((error: unknown) =>
      op.log('warning', `cannot tidy up or start the copy in "${directory}": ${messageOf(error)}`),
    );
  await settleQuietly();

  const old = await currentGeneration(request);
  if (old?.refresh?.workflowId === workflowId) return old.refresh;
  if (old) await assertStillCopy(op, old);
  if (!old || (await runningPostmaster(old.pgdata))?.port !== port) await assertPortIsFree(port);
  await assertPgCtlVersion({ pgBin, pgdata: directory }, op.repository.cluster.majorVersion);

  const pgdata = newGeneration(request);
  await using watchdog = await startWatchdog(request, pgdata);
  try {
    const made = await build(op, request, pgdata);
    if (old) await assertStillCopy(op, old);
    op.signal.throwIfAborted();

    // From here on a cancellation is ignored, since the port would be closed for longer.
    await watchdog.noteSwitch();
    if (old) await stopServer(serverIn(request, old.pgdata));
    await serve(request, pgdata, port);
    const refresh = { ...made, workflowId, port, refreshedAt: formatIsoTime(Date.now()) };
    await makeCurrent(request, pgdata, refresh);
    op.log('info', `the new copy serves on port ${port}`);
    return refresh;
  } catch (error) {
    if (!hasCode(error, 'RECOVERY_FAILED', 'WRONG_LANDING', 'SERVER_CONTROL_FAILED')) throw error;
    // The usual hints lead to a log that goes with the new generation.
    throw error.amended({
      facts: { pgdata: undefined },
      hint: "The copy is as it was. Check its settings and pgBin in the agent's file, and refresh it again.",
    });
  } finally {
    // After a success this removes the old generation, and after a failure the new one.
    await settleQuietly();
  }
}

/** Makes a generation that is ready to be served, and leaves it stopped. */
async function build(
  op: Operation,
  request: RefreshRequest,
  pgdata: string,
): Promise<Pick<Refresh, 'lastCommit' | 'bytes' | 'ranScript'>> {
  const { pgBin, port, script, login } = request;
  const target = { point: { kind: 'end' }, action: 'promote' } as const;
  const plan = await restore(
    op,
    { pgdata, pgBin, target, copyPort: PRIVATE_PORT },
    { approve: assertContained },
  );
  {
    await using _hold = await holdChain(op, plan.chain);
    await workInPrivate(op, request, pgdata, login, script);
  }

  const settings = Object.entries({ ...request.settings, ...CUT_OFF, port: String(port) });
  await editConf(
    join(pgdata, 'postgresql.auto.conf'),
    {
      replace: ({ name }) => (settings.some(([own]) => own === name) ? null : undefined),
      append: settings.map(([name, text]) => confLine(name, text)),
    },
    { mode: 0o600, owner: handOverTo(await stat(pgdata)) },
  );
  const { bytes, wal } = summarizePlan(plan);
  const lastCommit =
    wal.lastCommit === null ? null : formatIsoTime(parseTimeSpan(wal.lastCommit).start);
  return { bytes, lastCommit, ranScript: script !== undefined };
}

/** Whom root runs the copy as. */
async function ownerFor({ repository }: Operation, directory: string): Promise<Owner | undefined> {
  const candidates = [
    await stat(await nearestExisting(directory)),
    repository.directory === undefined ? undefined : await stat(repository.directory),
    await postgresUser(),
  ];
  return candidates.map(handOverTo).find((owner) => owner !== undefined);
}

/** On a bad day somebody may have made the copy their production. */
async function assertStillCopy({ source }: Operation, { pgdata }: Generation): Promise<void> {
  const standing = await copyStanding(pgdata, await readMarker(pgdata), await source.catalog());
  if (standing === 'plain') return;
  throw refuseDestination(
    `the copy in "${pgdata}" archives its WAL or has been backed up, so it may be in use as a cluster`,
    { pgdata },
    'Nothing was changed. If nobody needs its rows, stop it, delete that directory, and refresh the copy again.',
  );
}

function assertContained({ tablespaces }: RestorePlan): void {
  const location = tablespaces.find(({ oid }) => oid === null)?.location;
  if (location === undefined) return;
  throw refuseDestination(
    `replaying CREATE TABLESPACE would write to "${location}", outside the copy`,
    { location },
    'Take a backup, and refresh the copy again.',
  );
}
