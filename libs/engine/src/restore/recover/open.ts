/** What follows a restore that has paused, or whose server is stopped. */
import { stat } from 'node:fs/promises';
import { join } from 'node:path';

import { PgmusterError } from '#common/errors';
import { ifExists } from '#common/files';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';
import { runningPostmaster, type Postmaster } from '#postgres/server/postmaster';
import { RECOVERY_ACTIONS } from '#postgres/wal/recovery-target';

import type { Surroundings } from '../../operation.js';
import { RESTORE_LOG } from '../../own-files.js';
import { readMarker, type PlannedLanding } from '../../restore-marker.js';
import { askServer, resumeReplay } from './ask-server.js';
import { startAndRecover, type RecoveryOutcome, type StartRequest } from './await-recovery.js';
import { judgeLanding } from './judge-landing.js';

type Place = Omit<StartRequest, 'action'>;

/** Fails unless the server is a restore's, and is paused where that was to land or has opened since. */
export async function checkOpening(
  surroundings: Surroundings,
  { server: { pgdata }, connection }: Place,
): Promise<{ postmaster: Postmaster; isOpen: boolean }> {
  const refusal = (problem: string, hint: string): PgmusterError =>
    new PgmusterError('CONFLICT', `the server on "${pgdata}" is not opened: ${problem}`, {
      facts: { pgdata },
      hint,
    });
  const landing = await soundLanding(pgdata);
  if (!landing || (await ifExists(stat(join(pgdata, 'standby.signal'))))) {
    throw refusal(
      landing ? 'it is a standby' : 'no restore has paused it',
      'Only the pause of a restore is ended here. A standby is promoted on its host.',
    );
  }
  const postmaster = await runningPostmaster(pgdata);
  if (!postmaster) {
    throw refusal('it is stopped', '"pgmuster fleet start" takes it to its target again.');
  }

  const report =
    postmaster.status === 'ready'
      ? await askServer(surroundings, connection, postmaster)
      : undefined;
  if (report?.mode === 'open') return { postmaster, isOpen: true };
  if (report?.mode !== 'paused') {
    throw refusal('it has not reached its target yet', 'Wait until it has paused.');
  }
  const { difference } = await judgeLanding(pgdata, landing, 'paused', report);
  if (difference === undefined) return { postmaster, isOpen: false };
  throw refusal(
    `it is not paused where the restore was to end: ${difference}`,
    'Restore again, or undo the restore.',
  );
}

/** Ends a restore's pause, and waits until the server takes writes. A second call changes nothing. */
export async function openServer(
  surroundings: Surroundings,
  place: Place,
): Promise<RecoveryOutcome> {
  const { postmaster, isOpen } = await checkOpening(surroundings, place);
  if (isOpen) {
    // It may have been in service for months, so no verdict on its landing may stop it now.
    surroundings.log('notice', 'the server is open already');
    const logFile = join(place.server.pgdata, RESTORE_LOG);
    return { state: 'promoted', port: postmaster.port, logFile };
  }
  await resumeReplay(surroundings, place.connection, postmaster);
  return startAndRecover(surroundings, { ...place, action: 'promote' });
}

/** Where the restore that made a directory was to land. It fails for one that must not be started. */
export async function soundLanding(pgdata: string): Promise<PlannedLanding | undefined> {
  const marker = await readMarker(pgdata);
  if (!marker || (marker.finished && !marker.failed)) return marker?.landing;
  throw new PgmusterError(
    'CONFLICT',
    `the restore of "${pgdata}" ${marker.failed ? 'did not land where it was to' : 'has not finished'}`,
    { facts: { pgdata }, hint: 'Restore again, or undo the restore.' },
  );
}

/** What a restored server that has not opened is set to do when its recovery ends. */
export async function pendingAction(
  pgdata: string,
  pgconfPath: string | undefined,
  { to }: PlannedLanding,
): Promise<StartRequest['action']> {
  if (to === null) return 'promote';
  const set = lastSetting(await readConfiguration(pgdata, pgconfPath), 'recovery_target_action');
  return RECOVERY_ACTIONS.find((action) => action === set?.value) ?? 'pause';
}
