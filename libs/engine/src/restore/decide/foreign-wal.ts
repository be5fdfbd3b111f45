/** What a person is told of the destination's unarchived WAL, when a restore does not replay it. */
import { hasCode } from '#common/errors';

import { ASIDE_FOLDERS } from '../observe/aside-folders.js';
import type { DestinationDecision } from './decide-destination.js';
import type { OwnWal } from './own-wal.js';

const STRANGER = 'the destination is not a directory that was backed up';
const ADVICE =
  'If it is the real cluster, such as a promoted standby, restore with --trust-destination.';

export function foreignWalWarning(
  { wal }: DestinationDecision,
  { leftOut }: OwnWal,
): string | undefined {
  if (leftOut.length === 0) return undefined;
  const folder = `pg_wal/${ASIDE_FOLDERS.foreign}`;
  if (wal.action !== 'set aside') {
    return `the repository has other, longer WAL under the name ${leftOut[0]!.name}, which is replayed; the destination's is moved to ${folder}`;
  }
  return {
    'as-of': `with --as-of only the bucket's WAL is replayed; the destination's later WAL is moved to ${folder}`,
    standby: `the destination's unarchived WAL is moved to ${folder}; a standby gets WAL from its primary`,
    'not the cluster': `${STRANGER}, so its unarchived WAL is moved to ${folder} and not replayed. ${ADVICE}`,
  }[wal.since];
}

/** A target that cannot be reached may lie in just that WAL. */
export function withForeignWal(
  error: unknown,
  { wal }: DestinationDecision,
  { leftOut }: OwnWal,
): unknown {
  const mayHelp =
    wal.action === 'set aside' && wal.since === 'not the cluster' && leftOut.length > 0;
  if (!mayHelp || !hasCode(error, 'TARGET_UNREACHABLE', 'WAL_GAP', 'TIMELINE_NOT_FOUND')) {
    return error;
  }
  return error.amended({
    hint: `Unarchived WAL was left out, since ${STRANGER}. ${ADVICE} If it is a clone: ${error.hint}`,
  });
}
