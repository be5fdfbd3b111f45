import { PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';

import type { SelfBackupRow } from '../database/schema.js';
import type { StoredCopy } from './copy-store.js';

/** What a server's database knows of its own copies. */
export type Writer = Pick<
  SelfBackupRow,
  'serverId' | 'predecessors' | 'address' | 'copyNumber' | 'copyId' | 'attempts'
>;

export interface Place {
  readonly address: string;
  readonly mayLookEmpty: boolean;
  readonly numbers: readonly number[];
  readonly newest: Pick<StoredCopy, 'id' | 'number' | 'serverId'> | undefined;
}

/**
 * Whether a server may write to a place.
 * - "follows": the newest copy is its last one, so only the changes since then need writing.
 * - "begins": it may, and must write everything.
 * - "foreign": another server's backup is there, or that of a later state of this one.
 * - "unreadable": all copies there are damaged, and they may be another server's.
 * - "vanished": its copies are gone from a directory, which may only be unmounted.
 */
export type Claim = 'follows' | 'begins' | 'foreign' | 'unreadable' | 'vanished';

export function judgeClaim(writer: Writer, place: Place): Claim {
  const { newest, numbers } = place;
  const hasWrittenHere = writer.address === place.address;
  if (numbers.length === 0) return hasWrittenHere && place.mayLookEmpty ? 'vanished' : 'begins';
  if (!newest) return hasWrittenHere && numbers[0]! <= writer.copyNumber ? 'begins' : 'unreadable';

  if (newest.id === writer.copyId || writer.attempts.includes(newest.id)) return 'follows';
  // A copy of this server's database has the same id, but cannot have written below our last number.
  const isEarlierOwn = newest.serverId === writer.serverId && newest.number < writer.copyNumber;
  return isEarlierOwn || writer.predecessors.includes(newest.serverId) ? 'begins' : 'foreign';
}

export function refusalOf(
  claim: Exclude<Claim, 'follows' | 'begins'>,
  location: string,
  newest?: Pick<StoredCopy, 'host' | 'savedAt'>,
): PgmusterError {
  const facts = { location };
  const elsewhere = 'give PGMUSTER_SELF_BACKUP a new place';
  if (claim === 'vanished') {
    return new PgmusterError('IO_ERROR', `the earlier copies are gone from "${location}"`, {
      facts,
      hint: `Mount it again. If they are lost for good, ${elsewhere}.`,
    });
  }
  if (claim === 'unreadable') {
    return new PgmusterError('CORRUPT_DATA', `every copy in "${location}" is damaged`, {
      facts,
      hint: `They are left as they are. Check the storage, or ${elsewhere}.`,
    });
  }
  const whose = newest ? `, written on ${newest.host} at ${formatIsoTime(newest.savedAt)}` : '';
  return new PgmusterError('CONFLICT', `"${location}" holds another server's backup${whose}`, {
    facts,
    hint: `It is left as it is. If this server replaces that one, stop it and run "pgmuster server --recover". Otherwise ${elsewhere}.`,
  });
}
