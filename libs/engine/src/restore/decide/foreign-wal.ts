/** What a person is told of the destination's unarchived WAL, when a restore does not replay it. */
import { hasCode } from '#common/errors';

import type { Operation } from '../../operation.js';
import type { Destination } from '../observe/destination.js';
import { ASIDE_FOLDERS, type OwnWal } from './own-wal.js';
import type { RestoreRequest } from '../restore-request.js';

const STRANGER = 'the destination is not a directory that was backed up';
const ADVICE =
  'If it is the real cluster, such as a promoted standby, restore with --trust-destination.';

export function foreignWalWarning(
  { ignoresLocalWal }: Operation,
  { standby }: RestoreRequest,
  destination: Destination,
  own: OwnWal,
): string | undefined {
  if (!isLeftOut(destination, own)) return undefined;
  const folder = `pg_wal/${ASIDE_FOLDERS.foreign}`;
  if (ignoresLocalWal) {
    return `with --as-of only the bucket's WAL is replayed; the destination's later WAL is moved to ${folder}`;
  }
  if (standby) {
    return `the destination's unarchived WAL is moved to ${folder}; a standby gets WAL from its primary`;
  }
  return `${STRANGER}, so its unarchived WAL is moved to ${folder} and not replayed. ${ADVICE}`;
}

/** A target that cannot be reached may lie in just that WAL. */
export function withForeignWal(
  error: unknown,
  { ignoresLocalWal }: Operation,
  { standby }: RestoreRequest,
  destination: Destination,
  own: OwnWal,
): unknown {
  const mayHelp = isLeftOut(destination, own) && !standby && !ignoresLocalWal;
  if (!mayHelp || !hasCode(error, 'TARGET_UNREACHABLE', 'WAL_GAP', 'TIMELINE_NOT_FOUND')) {
    return error;
  }
  return error.amended({
    hint: `Unarchived WAL was left out, since ${STRANGER}. ${ADVICE} If it is a clone: ${error.hint}`,
  });
}

function isLeftOut({ trusted, marker }: Destination, { unarchived }: OwnWal): boolean {
  return !trusted && !marker?.copy && unarchived.length > 0;
}
