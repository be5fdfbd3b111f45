import { MINUTE } from '#common/units';

import type { SelfBackupRow } from '../database/schema.js';
import type { SelfBackupDto } from './self-backup.dto.js';

const STALE_AFTER = 2 * MINUTE;

export type Evidence = Pick<
  SelfBackupRow,
  'address' | 'savedAt' | 'checkedAt' | 'error' | 'recoveredAt'
>;

/** `location` is where this API instance is told to keep the backup. */
export function judgeSelfBackup(
  evidence: Evidence,
  location: string | undefined,
  now: number,
): SelfBackupDto {
  const savedAt = evidence.address === location ? evidence.savedAt : null;
  const known = {
    location: location ?? null,
    savedAt: savedAt?.toISOString() ?? null,
    recoveredAt: evidence.recoveredAt?.toISOString() ?? null,
  };

  if (location === undefined) {
    const message = 'this server has no backup of itself';
    const hint =
      'If it is lost, so are its tokens, policies and history, and every host must join again. Set PGMUSTER_SELF_BACKUP and PGMUSTER_SELF_BACKUP_PASSPHRASE_FILE.';
    return { state: 'off', ...known, problem: { message, hint } };
  }
  if (evidence.error) {
    const message = `the server's own backup fails: ${evidence.error.message}`;
    return { state: 'failing', ...known, problem: { message, hint: evidence.error.hint } };
  }
  const age = Math.abs(now - (evidence.checkedAt?.getTime() ?? 0));
  if (savedAt && age <= STALE_AFTER) return { state: 'ok', ...known, problem: null };

  const message = savedAt
    ? "the server's own backup may lack the latest changes"
    : "the server's own backup has no copy yet";
  const hint =
    'A first copy of a long history takes a while. If this lasts, check that the storage answers, and that all API instances have the same version and PGMUSTER_SELF_BACKUP.';
  return { state: 'stale', ...known, problem: { message, hint } };
}

/** For a token with a selector, which is not to learn where the backup is. */
export function withoutDetails(status: SelfBackupDto): SelfBackupDto {
  const problem = status.problem && {
    message: 'the server has no current backup of itself',
    hint: 'An admin of the whole fleet can see why.',
  };
  return { ...status, location: null, problem };
}
