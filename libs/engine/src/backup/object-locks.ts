import { nameOf, type BackupRecord } from '#catalog/backup-record';
import { PgmusterError, explain } from '#common/errors';
import { extendLocks } from '#repository/object-lock/extend-locks';

import type { Operation } from '../operation.js';

/** In a repository that locks, a finished backup extends the locks of all that it needs. */
export async function withObjectLocks(
  { repository, log }: Operation,
  backup: BackupRecord,
): Promise<BackupRecord> {
  try {
    await extendLocks(repository, log);
    return backup;
  } catch (thrown) {
    const { code, message, facts } = explain(thrown);
    throw new PgmusterError(
      code,
      `${nameOf(backup)} is complete, but what it needs could not be locked: ${message}`,
      {
        facts,
        hint: 'These credentials need s3:PutObjectRetention and s3:GetObjectRetention. The next backup tries again.',
      },
    );
  }
}
