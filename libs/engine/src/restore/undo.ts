import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import type { UndoSummary } from '#catalog/restore-summary';
import { PgmusterError, messageOf } from '#common/errors';
import { handOverTo, ifExists, resolveLinks } from '#common/files';
import { formatIsoTime, formatZonedTime } from '#common/time';
import { readControlFile, tablespaceFolder } from '#postgres/cluster/control-file';
import { readConfiguration } from '#postgres/conf/configuration';
import { startServer, type ServerLocation } from '#postgres/server/pg-ctl';
import { assertNoServer, runningPostmaster, signalServer } from '#postgres/server/postmaster';
import { formatTimestamp } from '#postgres/wal/timestamp';
import { describeCommits } from '#postgres/wal/wal-commits';

import { highestTimeline, noteSighting } from '../journal/sightings.js';
import type { Operation, Surroundings } from '../operation.js';
import { RESTORE_LOG } from '../own-files.js';
import { readMarker } from '../restore-marker.js';
import { removeStage } from './build/stage.js';
import { allowTablespaces } from './build/tablespace-guard.js';
import { asideFilesIn, newOccasion } from './observe/aside-folders.js';
import { lockDirectory } from './observe/directory-lock.js';
import { assertOwnDirectory } from './observe/identity.js';
import { assertWhole, readKeptState, type KeptState } from './observe/kept-state.js';
import { linksOf } from './observe/links.js';
import { branchesSince, hasCommits, type Branch } from './observe/own-commits.js';
import { readStageState } from './observe/stage-state.js';
import { setAside } from './swap/set-aside.js';
import { Swap } from './swap/swap.js';

/** Says what an undo would put back and leave behind, while the server may still run. */
export async function planUndo(directory: string, op: Operation | undefined): Promise<UndoSummary> {
  const pgdata = await resolveLinks(directory);
  if (op) await assertOwnDirectory(op.source, pgdata);
  const unswapped = await unswappedRestore(pgdata);
  if (unswapped) return unswapped;
  const state = await requireKept(pgdata);
  return summarizeUndo(state, state.phase === 'kept' ? await branchesSince(state, op) : []);
}

/**
 * Puts back the cluster that a restore replaced. It needs no repository, since that may be what has
 * failed; with one (`op`), the restored cluster's own WAL is saved there. `stopServer` is called
 * if a server that has opened is in the way.
 */
export async function undoRestore(
  surroundings: Surroundings,
  directory: string,
  op: Operation | undefined,
  stopServer?: () => Promise<void>,
): Promise<UndoSummary> {
  const pgdata = await resolveLinks(directory);
  if (op) await assertOwnDirectory(op.source, pgdata);
  await using _lock = await lockDirectory(pgdata);
  const unswapped = await unswappedRestore(pgdata);
  await removeStage(pgdata);
  if (unswapped) {
    for (const warning of unswapped.warnings) surroundings.log('warning', warning);
    return unswapped;
  }

  const state = await requireKept(pgdata);
  const swap = await Swap.resume(state);

  if (state.phase !== 'kept') {
    if (state.phase !== 'building') await assertNoServer(pgdata);
    await swap.rollBack();
    return summarizeUndo(state, []);
  }

  await stopIfRecovering(surroundings, pgdata);
  if (await runningPostmaster(pgdata)) await stopServer?.();
  await assertNoServer(pgdata);
  const control = await readControlFile(pgdata).catch(() => undefined);
  const identity = op?.repository.cluster ?? control;
  const branches = await branchesSince(state, op);
  const summary = summarizeUndo(state, branches);
  for (const warning of summary.warnings) surroundings.log('warning', warning);

  const isSaved = op !== undefined && (await saveBranches(op, state, branches));
  const unsaved = branches.filter(({ isNew }) => !isSaved || !isNew);
  const asides = await setBranchesAside(surroundings, pgdata, unsaved);

  const linked = identity ? (await linksOf(pgdata, tablespaceFolder(identity))).folders : [];
  const marker = await readMarker(pgdata);
  const begun = marker?.finished === false ? marker.tablespaceFolders : [];
  await assertNoServer(pgdata);
  surroundings.signal.throwIfAborted();
  await allowTablespaces(pgdata);
  await swap.abandon([...new Set([...linked, ...begun])], asides);
  await swap.rollBack();
  return summary;
}

/** Starts the cluster that an undo has put back, with the settings file that it last ran with. */
export async function startOldCluster(
  server: ServerLocation,
  options: { pgconfPath: string | undefined; port?: number; signal: AbortSignal },
): Promise<void> {
  const { pgdata } = server;
  if (await runningPostmaster(pgdata)) return;
  const { mainFile } = await readConfiguration(pgdata, options.pgconfPath);
  const isElsewhere =
    mainFile !== join(pgdata, 'postgresql.conf') && (await ifExists(stat(mainFile)));
  const configFile = isElsewhere ? mainFile : undefined;
  await startServer(server, { ...options, configFile, logFile: join(pgdata, RESTORE_LOG) });
}

/**
 * The last restore may have been interrupted while it built beside the cluster. To undo that one is
 * to remove its files, and not to put back what a restore before it has kept.
 */
async function unswappedRestore(pgdata: string): Promise<UndoSummary | undefined> {
  const stage = await readStageState(pgdata);
  if (!stage || stage.phase === 'spent') return undefined;

  const kept = await readKeptState(pgdata);
  const warnings = [
    `the last restore had not replaced the cluster yet, so there are only its files to remove${kept ? `. Another undo puts back the cluster from before ${formatZonedTime(kept.since)}` : ''}`,
  ];
  return { pgdata, keptSince: formatIsoTime(stage.since), bytes: 0, leftBehind: [], warnings };
}

async function requireKept(pgdata: string): Promise<KeptState> {
  const state = await readKeptState(pgdata);
  if (state && state.phase !== 'discarding') {
    await assertWhole(state);
    return state;
  }

  throw new PgmusterError('NO_WAY_BACK', `no replaced cluster is kept in "${pgdata}"`, {
    facts: { pgdata },
    hint: 'Nothing was changed. If a restore was interrupted before it had written anything, the old cluster is still in place. A cluster is kept until the restored one has a validated backup, or it is given up with --forget-old. Its WAL was saved, so a restore with its timeline as --recovery-target-timeline brings its rows back; "pgmuster show windows" lists the timelines.',
  });
}

function summarizeUndo(
  { pgdata, since, bytes }: KeptState,
  branches: readonly Branch[],
): UndoSummary {
  const left = branches.filter(hasCommits);
  return {
    pgdata,
    keptSince: formatIsoTime(since),
    bytes,
    leftBehind: left.map(({ timeline, commits: { count, isPartial, first, last } }) => ({
      timeline,
      commits: count,
      atLeast: isPartial,
      firstCommit: first === null ? null : formatTimestamp(first),
      lastCommit: last && formatTimestamp(last.time),
    })),
    warnings: left.map(
      ({ timeline, commits }) =>
        `the restored cluster has opened, and on timeline ${timeline} the undo leaves behind ${describeCommits(commits)}`,
    ),
  };
}

/** A server that has not opened has no client that writes, so nobody needs to be asked. */
async function stopIfRecovering({ log, signal }: Surroundings, pgdata: string): Promise<void> {
  if (!(await ifExists(stat(join(pgdata, 'recovery.signal'))))) return;
  if (await signalServer(pgdata, 'SIGINT', signal)) {
    log('info', 'stopped the restored server, which had not opened');
  }
}

/** Stores the new timelines' WAL, notes that the cluster has left them, and says whether it could. */
async function saveBranches(
  op: Operation,
  state: KeptState,
  branches: readonly Branch[],
): Promise<boolean> {
  const { pgdata, living } = state;
  if (living === null) return false;
  const fresh = branches.filter(({ isNew }) => isNew);

  try {
    const known = Math.max(
      state.known,
      await highestTimeline(op.repository),
      ...fresh.map(({ timeline }) => timeline),
    );
    await noteSighting(op.repository, { kind: 'undo', pgdata, timeline: living, known });

    const archived = new Set(await op.repository.wal.list('archived'));
    const files = fresh.flatMap((branch) => branch.files).filter(({ name }) => !archived.has(name));
    await op.pool.map(files, op.signal, ({ name, path }) =>
      op.pool.run('storeWalFile', { name, path, origin: 'saved', compress: true }),
    );
  } catch (error) {
    op.signal.throwIfAborted();
    op.log('warning', `the repository cannot take the restored cluster's WAL: ${messageOf(error)}`);
    return false;
  }

  for (const { timeline } of fresh.filter(hasCommits)) {
    op.log(
      'notice',
      `their WAL is in the repository: a restore with --recovery-target-timeline ${timeline}, such as a copy, has them`,
    );
  }
  return true;
}

/** Returns the files in the aside folders that the kept cluster has no name for, and that must outlast the undo. */
async function setBranchesAside(
  { log }: Surroundings,
  pgdata: string,
  branches: readonly Branch[],
): Promise<string[]> {
  const walDirectory = await resolveLinks(join(pgdata, 'pg_wal'));
  const own = (await asideFilesIn(walDirectory))
    .filter(({ stats }) => stats.nlink === 1)
    .map(({ path }) => path);
  if (branches.length === 0) return own;

  const folder = newOccasion(walDirectory, 'undone');
  await setAside(
    branches.flatMap(({ files }) => files),
    folder,
    handOverTo(await stat(pgdata)),
  );
  log(
    'warning',
    `the restored cluster's own WAL stays in "${folder}"; remove it when you are sure`,
  );
  return [...own, folder];
}
