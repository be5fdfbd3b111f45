import {
  hasContent,
  hasWalRange,
  isUsable,
  nameOf,
  type BackupRecord,
  type FinishedBackup,
} from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { PgmusterError, corruptData, hasCode, isUnwritable } from '#common/errors';
import type { ManifestRef } from '#repository/packs/manifest';

import type { Operation } from '../operation.js';
import { segmentsOfBackup } from '../wal/backup-segments.js';
import { storedWal, type WalInventory } from '../wal/wal-inventory.js';
import { storeAgain } from './validate-wal.js';
import { verifyManifest, verifyOwnWal } from './verify.js';
import { hasProven, type WalReading } from './wal-reading.js';

export interface ValidationRequest {
  /** Which backups are of interest. */
  readonly select: (backup: BackupRecord) => boolean;
  /** Also read those that have been judged before. */
  readonly recheck: boolean;
  /** Go on when the repository is too full, or read-only, to note the verdict. */
  readonly mayGoUnrecorded?: boolean;
  /** A reading of the WAL that goes with this validation. What it has proven is not read again. */
  readonly wal?: Promise<WalReading>;
  /** The catalog has just been loaded. */
  readonly isLoaded?: boolean;
}

export function awaitsValidation({ status }: BackupRecord, recheck: boolean): boolean {
  return status === 'DONE' || (recheck && (status === 'OK' || status === 'CORRUPT'));
}

/** Reads backups back, oldest first, and returns them with their new status: OK or CORRUPT. */
export async function validateBackups(
  op: Operation,
  request: ValidationRequest,
): Promise<BackupRecord[]> {
  const { records } = op.repository;
  const { backups } = await (request.isLoaded ? records.recent() : records.load());
  const chosen = backups.filter(
    (backup) => request.select(backup) && awaitsValidation(backup, request.recheck),
  );
  if (chosen.length === 0) return [];

  if (chosen.some(hasContent)) op.pool.warmUp();
  let inventory: Promise<WalInventory> | undefined;
  const wal: OwnWal = {
    reading: request.wal?.catch(() => undefined),
    stored: () => (inventory ??= storedWal(op.repository)),
  };
  const judged: BackupRecord[] = [];

  for (const backup of chosen.toReversed()) {
    const result = await judge(
      op,
      backup,
      () => verifyBackup(op, backup, wal),
      request.mayGoUnrecorded,
    );
    if (result?.status === 'OK') op.log('info', `${nameOf(backup)} is valid`);
    if (result) judged.push(result);
  }
  return judged;
}

/** Validates a new backup, and throws unless it is OK afterwards. */
export async function validateOne(op: Operation, id: string | undefined): Promise<BackupRecord> {
  await validateBackups(op, { select: (backup) => backup.id === id, recheck: false });

  const backup = (await op.repository.records.load()).get(id ?? null);
  if (backup?.status === 'OK') return backup;
  if (backup?.status === 'CORRUPT') throw corruptBackups([backup]);
  throw new PgmusterError('NO_USABLE_BACKUP', 'the backup was deleted before it was validated', {
    facts: { backup: id },
    hint: 'Take a new backup.',
  });
}

/**
 * Runs `check` and records its verdict. Returns undefined when the backup has been deleted in the
 * meantime. Only damage makes a backup CORRUPT; storage that cannot be reached is thrown.
 */
export async function judge(
  op: Operation,
  backup: BackupRecord,
  check: () => Promise<void>,
  mayGoUnrecorded = false,
): Promise<BackupRecord | undefined> {
  const { records } = op.repository;
  const unrecorded =
    (verdict: BackupRecord) =>
    (error: unknown): BackupRecord => {
      if (!(mayGoUnrecorded || op.isReadOnly) || !isUnwritable(error)) throw error;
      return verdict;
    };

  try {
    await check();
  } catch (error) {
    if (!hasCode(error, 'CORRUPT_DATA')) throw error;
    const problem = error.message;
    return markCorrupt(op, backup, problem).catch(
      unrecorded({ ...backup, status: 'CORRUPT', problem }),
    );
  }

  if (backup.status === 'OK') return backup;
  // What is whole with a mirror's help may not be whole here.
  if (op.fallbacks) return { ...backup, status: 'OK', problem: null };
  return records
    .transition(backup, [backup.status, 'OK'], { status: 'OK', problem: null })
    .catch(unrecorded(op.isReadOnly ? { ...backup, status: 'OK', problem: null } : backup));
}

export function assertAllReadable({ unreadable }: Catalog): void {
  if (unreadable.length === 0) return;

  throw new PgmusterError(
    'CORRUPT_DATA',
    `the record of backup ${unreadable.join(', ')} cannot be read`,
    {
      facts: { backups: unreadable.join(' ') },
      hint: "Check the storage and take a new full backup. To give that backup up, remove its files from the repository's catalog and backups folders.",
    },
  );
}

export function corruptBackups(backups: readonly BackupRecord[]): PgmusterError {
  const [first] = backups as [BackupRecord];
  const others = backups.length > 1 ? `; ${backups.length - 1} more are corrupt too` : '';
  return new PgmusterError(
    'BACKUP_CORRUPT',
    `${nameOf(first)} is corrupt: ${first.problem}${others}`,
    {
      facts: { backups: backups.map(({ id }) => id).join(' ') },
      hint: 'Take a new full backup. If the storage can be repaired, "pgmuster validate --recheck" clears the mark.',
    },
  );
}

interface OwnWal {
  readonly reading: Promise<WalReading | undefined> | undefined;
  stored(): Promise<WalInventory>;
}

async function verifyBackup(op: Operation, backup: BackupRecord, own: OwnWal): Promise<void> {
  if (!hasWalRange(backup) || (backup.mode !== 'archive' && !hasContent(backup))) {
    throw corruptData('its record is incomplete');
  }

  if (hasContent(backup)) {
    const catalog = await op.repository.records.recent();
    const accept = (member: BackupRecord): boolean => member.id === backup.id || isUsable(member);
    if (!catalog.chainOf(backup, accept)) {
      throw corruptData(
        `its chain is broken: ${catalog.explainBreak({ ...backup, status: 'DONE' })}`,
      );
    }
  }

  const verifyWal = async (): Promise<void> => {
    const reading = await own.reading;
    if (reading && hasProven(reading, backup, op.repository.cluster)) return;
    await verifyOwnWal({ ...op, progress: undefined }, backup, await own.stored());
  };

  // Side by side, since the WAL of a backup seldom keeps more than one thread busy.
  const [data, wal] = await Promise.allSettled([
    backup.content && verifyManifest(op, backup, backup.content.manifest),
    verifyWal(),
  ]);
  if (data.status === 'rejected') throw data.reason;
  if (backup.logs) await verifyLogs(op, backup, backup.logs.manifest);
  if (wal.status === 'fulfilled') return;

  if (!hasCode(wal.reason, 'CORRUPT_DATA') || !(await repairWal(op, backup, await own.stored()))) {
    throw wal.reason;
  }
  await verifyOwnWal(op, backup, await storedWal(op.repository));
}

/** Rotten logs must not keep a sound cluster from being restored. */
async function verifyLogs(
  op: Operation,
  backup: BackupRecord,
  manifest: ManifestRef,
): Promise<void> {
  await verifyManifest(op, backup, manifest).catch((error: unknown) => {
    if (!hasCode(error, 'CORRUPT_DATA')) throw error;
    op.log('warning', `the server logs of ${nameOf(backup)} are corrupt: ${error.message}`);
  });
}

/** Stores again what the archive directory still has of a backup's WAL. Says whether any was. */
async function repairWal(
  op: Operation,
  backup: FinishedBackup,
  { histories }: WalInventory,
): Promise<boolean> {
  const names = segmentsOfBackup(backup, histories, op.repository.cluster);
  const repaired = await op.pool.map(names, op.signal, (name) =>
    storeAgain(op, { name, origin: 'archived' }),
  );
  return repaired.includes(true);
}

/** An INCR that builds on a corrupt backup cannot be restored, so it must not look valid. */
async function markCorrupt(
  op: Operation,
  backup: BackupRecord,
  problem: string,
): Promise<BackupRecord | undefined> {
  const { records } = op.repository;
  const unchanged = backup.status === 'CORRUPT' && backup.problem === problem;
  const marked = unchanged
    ? backup
    : await records.transition(backup, ['DONE', 'OK', 'CORRUPT'], { status: 'CORRUPT', problem });
  if (!marked) return undefined;
  op.log('warning', `${nameOf(backup)} is corrupt: ${problem}`);

  const catalog = await records.load();
  for (const later of catalog.backups.filter(
    (other) => other.mode === 'incremental' && isUsable(other),
  )) {
    if (!catalog.lineage(later).some(({ id }) => id === backup.id)) continue;
    const change = {
      status: 'CORRUPT',
      problem: `its chain is broken: ${backup.id} is CORRUPT`,
    } as const;
    await records.transition(later, ['DONE', 'OK'], change);
  }
  return marked;
}
