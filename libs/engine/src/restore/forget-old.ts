import type { ForgetSummary } from '#catalog/restore-summary';
import { resolveLinks } from '#common/files';
import { formatIsoTime } from '#common/time';
import type { BackupSource } from '#repository/backup-source';

import { readMarker } from '../restore-marker.js';
import { removeStage } from './build/stage.js';
import { refuseDestination } from './observe/destination-guards.js';
import { lockDirectory } from './observe/directory-lock.js';
import { assertOwnDirectory } from './observe/identity.js';
import { readKeptState } from './observe/kept-state.js';
import { Swap } from './swap/swap.js';

/**
 * Gives up the cluster that a restore replaced. It needs no repository; with one (`source`), the
 * directory must be that cluster's. With `isDry` it only says what would go.
 */
export async function forgetOld(
  directory: string,
  source: BackupSource | undefined,
  { isDry }: { isDry?: boolean },
): Promise<ForgetSummary> {
  const pgdata = await resolveLinks(directory);
  if (source) await assertOwnDirectory(source, pgdata);
  await using _lock = await lockDirectory(pgdata);
  if (!isDry) await removeStage(pgdata);
  const state = await readKeptState(pgdata);
  if (!state) return { pgdata, keptSince: null, bytes: 0 };

  const isReplaced = state.phase === 'kept' && (await readMarker(pgdata))?.finished !== false;
  if (!isReplaced && state.phase !== 'discarding') {
    throw refuseDestination(
      `a restore or an undo was interrupted in "${pgdata}", so the old cluster is the only whole one`,
      { pgdata },
      'Nothing was removed. Restore again, or put the old cluster back with "pgmuster restore --undo".',
    );
  }
  if (!isDry) await (await Swap.resume(state)).discard();
  return { pgdata, keptSince: formatIsoTime(state.since), bytes: state.bytes };
}
