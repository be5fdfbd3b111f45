import { nameOf, type BackupRecord } from '#catalog/backup-record';
import { PgmusterError } from '#common/errors';

import type { Operation } from '../operation.js';

/**
 * Sets or clears a backup's pin. A delete that has marked the backup makes this fail, and one that
 * has marked only its ancestors brings them back.
 */
export async function setPin(
  { repository }: Operation,
  backup: BackupRecord,
  pin: BackupRecord['pin'],
): Promise<BackupRecord> {
  const changed = await repository.usingReserve(() =>
    repository.records.transition(backup, ['DONE', 'OK', 'CORRUPT'], { pin }),
  );
  if (changed) return changed;

  const status = (await repository.records.load()).get(backup.id)?.status ?? 'DELETED';
  throw new PgmusterError('NO_USABLE_BACKUP', `${nameOf(backup)} is ${status}`, {
    facts: { backup: backup.id, status },
    hint: 'Only a finished backup that is still there can have a pin.',
  });
}
