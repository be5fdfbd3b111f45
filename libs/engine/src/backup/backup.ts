import {
  hasWalRange,
  isUsable,
  nameOf,
  type BackupMode,
  type BackupRecord,
} from '#catalog/backup-record';
import { PgmusterError, hasCode } from '#common/errors';
import { HOUR } from '#common/units';
import { overRemote } from '#postgres/client/remote-server';
import { assertNotOnlyMirror } from '#storage/exclusive-create';

import { noteBackedUpPrimary } from '../generations/turns.js';
import { storeServerLogs } from '../logs/store-logs.js';
import { endingWith, type Operation } from '../operation.js';
import { BACKUP_LEASE, clearLeftovers } from '../retention/leftovers.js';
import type { Resumable } from '../retention/resumable.js';
import { storeBackupWal } from './archive-step.js';
import type { AnyBackupSettings, BackupRequest } from './backup-settings.js';
import { captureArchive, captureData, type Captured } from './capture.js';
import { withObjectLocks } from './object-locks.js';
import { checkDirectories, settleMode, type BackupIntent } from './preflight.js';
import { captureRemoteArchive, captureRemoteData } from './remote/capture-remote.js';
import { checkRemote, preflightRemote, settleRemoteMode } from './remote/remote-preflight.js';
import { RunningBackup } from './running-backup.js';
import { Servers } from './servers.js';

/** How long a copied backup waits for its workflow's archive step before it counts as abandoned. */
const RESERVATION = 6 * HOUR;

/** Takes a backup from start to DONE. */
export async function takeBackup(
  outer: Operation,
  settings: AnyBackupSettings,
  request: BackupRequest,
): Promise<BackupRecord> {
  assertNotOnlyMirror(outer.repository.store);
  await using lease = await outer.repository.leases.acquire(BACKUP_LEASE);
  const op = endingWith(outer, lease.lost);
  const backup = await copy(op, settings, request, null);

  try {
    await storeBackupWal(op, settings, backup);
  } catch (error) {
    await backup.fail(error);
    throw error;
  }
  return await withObjectLocks(op, backup.record);
}

/** Finds what would stop a backup, without starting one, and says what it would be. */
export async function preflightBackup(
  op: Operation,
  settings: AnyBackupSettings,
  mode: BackupMode,
): Promise<BackupIntent> {
  if (settings.remote) return await preflightRemote(op, settings, mode);
  await checkDirectories(op, settings);
  await using _servers = await Servers.connect(op, settings);
  return await settleMode(op, settings, mode);
}

/** The first half of a backup, for a workflow. It stays RUNNING until `completeBackup`. */
export async function copyBackup(
  outer: Operation,
  settings: AnyBackupSettings,
  request: Required<BackupRequest>,
): Promise<BackupRecord> {
  assertNotOnlyMirror(outer.repository.store);
  await using lease = await outer.repository.leases.acquire(BACKUP_LEASE);
  const op = endingWith(outer, lease.lost);

  const earlier = await backupOfRequest(op, request.requestId);
  if (earlier && earlier.status !== 'ERROR') return earlier;
  return (await copy(op, settings, request, RESERVATION)).record;
}

/** The newest backup that was copied to its end for a request. */
export async function backupOfRequest(
  op: Operation,
  requestId: string,
): Promise<BackupRecord | undefined> {
  const { backups } = await op.repository.records.load();
  return backups.find((backup) => backup.requestId === requestId && hasWalRange(backup));
}

/** The second half. It can be tried again, unless `isFinal` says that its failure is the last. */
export async function completeBackup(
  op: Operation,
  settings: AnyBackupSettings,
  requestId: string,
  isFinal: (error: unknown) => boolean,
): Promise<BackupRecord> {
  const record = await backupOfRequest(op, requestId);
  if (record && isUsable(record)) return withObjectLocks(op, record);
  if (record?.status !== 'RUNNING') {
    throw new PgmusterError('NO_USABLE_BACKUP', 'the copied backup can no longer be completed', {
      facts: { backup: record?.id, status: record?.status, problem: record?.problem },
      hint: 'Take a new backup.',
    });
  }

  const backup = new RunningBackup(op, record);
  try {
    await storeBackupWal(op, settings, backup);
  } catch (error) {
    // A duplicate of this job got there first.
    if (hasCode(error, 'LEASE_LOST')) return completeBackup(op, settings, requestId, isFinal);
    if (isFinal(error) && !op.signal.aborted) await backup.fail(error);
    throw error;
  }
  return withObjectLocks(op, backup.record);
}

/** Gives up a backup that waits for its second half. */
export async function abandonBackup(
  op: Operation,
  requestId: string,
  reason: unknown,
): Promise<void> {
  const record = await backupOfRequest(op, requestId);
  if (record?.status === 'RUNNING') await new RunningBackup(op, record).fail(reason);
}

async function copy(
  op: Operation,
  settings: AnyBackupSettings,
  request: BackupRequest,
  reservation: number | null,
): Promise<RunningBackup> {
  if (!settings.remote) await checkDirectories(op, settings);
  op.pool.warmUp();
  const run = { request, reservation, resumable: await clearLeftovers(op) };

  if (settings.remote) {
    return await overRemote(op, settings.connection, async (link) => {
      const server = await checkRemote(op, link);
      return copyFrom(op, settings, run, {
        settle: () => settleRemoteMode(op, settings, link, server, request.mode),
        capture: (backup, mode) =>
          mode === 'archive'
            ? captureRemoteArchive(op, settings, link, backup)
            : captureRemoteData(op, settings, { link, server }, backup, mode),
      });
    });
  }

  await using servers = await Servers.connect(op, settings);
  return await copyFrom(op, settings, run, {
    settle: () => settleMode(op, settings, request.mode),
    async capture(backup, mode) {
      const result =
        mode === 'archive'
          ? await captureArchive(op, settings, servers, backup)
          : await captureData(op, settings, servers, backup, mode);
      if (!settings.withServerLogs) return result;
      return { ...result, ...(await storeServerLogs(op, backup.record, result.sizes)) };
    },
  });
}

/** A server that is connected to, on this host or by replication. */
interface Source {
  settle(): Promise<BackupIntent>;
  capture(backup: RunningBackup, mode: BackupMode): Promise<Captured>;
}

interface Run {
  readonly request: BackupRequest;
  readonly reservation: number | null;
  readonly resumable: Resumable | undefined;
}

async function copyFrom(
  op: Operation,
  settings: AnyBackupSettings,
  { request, reservation, resumable }: Run,
  source: Source,
): Promise<RunningBackup> {
  const backup = await RunningBackup.begin(
    op,
    {
      mode: request.mode,
      compressed: settings.compress,
      fullOnError: settings.fullOnError ?? false,
      requestId: request.requestId ?? null,
    },
    resumable,
  );
  try {
    const { mode } = await source.settle();
    op.log('info', `starting ${nameOf({ ...backup.record, mode })}`);
    const result = await source.capture(backup, mode);

    op.signal.throwIfAborted();
    await backup.update({ ...result, reservedUntil: reservation && Date.now() + reservation });
    if (!settings.remote) await noteBackedUpPrimary(op.repository, op.log);
    return backup;
  } catch (thrown) {
    // A connection that was cut on purpose fails in words of its own.
    const error: unknown = op.signal.aborted ? op.signal.reason : thrown;
    await backup.fail(error);
    throw error;
  }
}
