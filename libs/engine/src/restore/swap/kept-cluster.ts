import type { Catalog } from '#catalog/catalog';
import { messageOf } from '#common/errors';
import type { Log } from '#common/log';
import { formatSize } from '#common/units';
import { currentTimeline, readControlFile } from '#postgres/cluster/control-file';
import type { BackupSource } from '#repository/backup-source';

import { isInService, readMarker } from '../../restore-marker.js';
import { securesSuccessor } from '../decide/successor.js';
import { lockDirectory } from '../observe/directory-lock.js';
import { findKeptClusters } from '../observe/find-kept.js';
import { readKeptState, type KeptState } from '../observe/kept-state.js';
import { Swap } from './swap.js';

/** Ends what a killed restore, undo or removal had begun. The caller holds the directory's lock. */
export async function settleKept(pgdata: string, log: Log): Promise<void> {
  const state = await readKeptState(pgdata);
  if (!state || state.phase === 'kept') return;

  const swap = await Swap.resume(state);
  if (state.phase === 'discarding') return swap.discard();
  await swap.rollBack();
  log('info', `the old cluster is in "${pgdata}" as it was`);
}

/** Removes the kept cluster. That this fails, or must wait, is no failure of what has allowed it. */
export async function releaseKept(
  pgdata: string,
  log: Log,
  isDue: (state: KeptState) => boolean | Promise<boolean>,
): Promise<void> {
  try {
    const first = await readKeptState(pgdata);
    if (!first || !(await isDue(first))) return;

    await using _lock = await lockDirectory(pgdata);
    const state = await readKeptState(pgdata);
    if (!state || !(await isDue(state))) return;
    await (await Swap.resume(state)).discard();
    log('info', `removed the cluster that the restore had replaced, ${formatSize(state.bytes)}`);
  } catch (error) {
    log('warning', `the replaced cluster stays in "${pgdata}" for now: ${messageOf(error)}`);
  }
}

/** Removes each kept cluster whose successor has been started, and has a validated backup since. */
export async function releaseBackedUp(
  source: BackupSource,
  catalog: Catalog,
  pgdata: string | undefined,
  log: Log,
): Promise<void> {
  const isDue = async ({ phase, pgdata: directory, marks }: KeptState): Promise<boolean> => {
    if (phase !== 'kept' || !(await isInService(directory))) return phase === 'discarding';

    // A standby's control file stays on an old timeline until its next restart point.
    const followed = (await readMarker(directory))?.landing?.timeline ?? 0;
    const timeline = Math.max(followed, currentTimeline(await readControlFile(directory)));
    const histories = await source.wal.histories();
    return catalog.backups.some((backup) =>
      securesSuccessor(backup, { timeline, marks }, histories),
    );
  };

  for (const state of await findKeptClusters(source, catalog, pgdata)) {
    await releaseKept(state.pgdata, log, isDue);
  }
}
