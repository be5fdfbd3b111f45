import { holdsData, nameOf, type BackupRecord } from '#catalog/backup-record';
import { hasCode } from '#common/errors';
import { HOUR } from '#common/units';
import {
  BACKUPS_PREFIX,
  CATALOG_PREFIX,
  LEASES_PREFIX,
  WAL_PREFIX,
  HISTORY_PREFIX,
  SAVED_WAL_PREFIX,
  backupPrefix,
  manifestKey,
} from '#repository/layout';
import type { LeaseRequest } from '#repository/leases/leases';

import type { Operation } from '../operation.js';
import { REMOVAL_LEASE, finishDeletions } from './remove-backups.js';
import { findResumable, type Resumable } from './resumable.js';

export const BACKUP_LEASE: LeaseRequest = { operation: 'backup', exclusive: 'backup' };
export const COMBINE_LEASE: LeaseRequest = { operation: 'combine', exclusive: 'combine' };

function isUnreserved({ status, reservedUntil }: BackupRecord): boolean {
  return status === 'RUNNING' && (reservedUntil ?? 0) < Date.now();
}

/**
 * Clears what interrupted runs left behind. The caller holds the backup lease, so a RUNNING backup
 * that no workflow has reserved has lost its writer. Returns the one that it spares for the next backup.
 */
export async function clearLeftovers(op: Operation): Promise<Resumable | undefined> {
  const { store, records, leases, directory } = op.repository;
  const directories = await store.children(BACKUPS_PREFIX);

  await failInterrupted(
    op,
    async ({ combined }) => !combined || !(await leases.isTaken('combine')),
  );

  const catalog = await records.recent();
  const resumable = await findResumable(op.repository, catalog);
  for (const id of directories.filter((name) => !catalog.unreadable.includes(name))) {
    if (id === resumable?.record.id) continue;
    const record = catalog.get(id);
    // Complete data without a record means that the record was lost; that is not ours to finish.
    const isWaste = record ? !holdsData(record) : !(await store.stat(manifestKey(id, 'manifest')));
    if (isWaste) await op.repository.removeObjectsOf(id);
  }

  // In a bucket these are written whole, and leave nothing behind.
  const prefixes =
    directory === undefined
      ? []
      : [CATALOG_PREFIX, LEASES_PREFIX, WAL_PREFIX, HISTORY_PREFIX, SAVED_WAL_PREFIX];
  for (const prefix of prefixes) await store.discardUnfinished(prefix, Date.now() - HOUR);
  if (catalog.backups.some(({ status }) => status === 'DELETING')) {
    await unlessLocked(op, REMOVAL_LEASE, () => finishDeletions(op));
  }
  return resumable;
}

/** Marks as ERROR the RUNNING backups whose writer is known to be gone, and frees their space. */
export async function failInterrupted(
  { repository, log }: Operation,
  hasLostWriter: (backup: BackupRecord) => boolean | Promise<boolean>,
): Promise<void> {
  const { records } = repository;
  for (const backup of (await records.load()).backups.filter(isUnreserved)) {
    if (!(await hasLostWriter(backup))) continue;

    const change = { status: 'ERROR', problem: 'it was interrupted' } as const;
    if (!(await repository.usingReserve(() => records.revise(backup, change)))) continue;
    log('notice', `${nameOf(backup)} was interrupted and is now marked ERROR`);
    const resumable = await findResumable(repository, await records.recent());
    if (resumable?.record.id === backup.id) {
      await repository.store.discardUnfinished(backupPrefix(backup.id), Infinity);
    } else await repository.removeObjectsOf(backup.id);
  }
}

/** Like `clearLeftovers`, for a caller with no lease. Does nothing while a backup runs. */
export async function settleInterrupted(op: Operation): Promise<void> {
  const { backups } = await op.repository.records.load();
  if (backups.some((backup) => isUnreserved(backup) || backup.status === 'DELETING')) {
    await unlessLocked(op, BACKUP_LEASE, () => clearLeftovers(op));
  }
}

async function unlessLocked(
  op: Operation,
  request: LeaseRequest,
  work: () => Promise<unknown>,
): Promise<void> {
  try {
    await using _lease = await op.repository.leases.acquire(request);
    await work();
  } catch (error) {
    if (!hasCode(error, 'LOCKED')) throw error;
  }
}
