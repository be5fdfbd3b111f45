import type { PageDamage } from '#catalog/page-damage';
import { PgmusterError } from '#common/errors';
import { withDatabase } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';
import { databaseFileOf } from '#postgres/cluster/data-directory';
import type { Lsn } from '#postgres/wal/lsn';

import type { FileCopy } from '../../copy/file-copy.js';
import { damageOf, type SuspectPage } from '../../copy/page-check.js';
import type { Operation } from '../../operation.js';
import type { RemoteBackupSettings } from '../backup-settings.js';
import { nameDamage } from '../name-damage.js';
import { scanWal } from './scan-wal.js';
import type { ServerWal } from './server-wal.js';

const FORKS = ['', 'fsm', 'vm', 'init'];

/** What the scan of the WAL calls a page. */
export function blockKeyOf({ file, block }: Pick<SuspectPage, 'file' | 'block'>): string {
  const { database, filenode } = databaseFileOf(file) ?? {};
  const fork = FORKS.indexOf(/_([a-z]+)(\.\d+)?$/.exec(file)?.[1] ?? '');
  return `${database}/${filenode}/${fork}/${block}`;
}

/**
 * A page that failed its checksum cannot be read again from here. It may have been torn by a write, with
 * the old LSN in its first half. But then the backup's WAL has a change to it, and replay replaces it.
 */
export async function remoteDamage(
  op: Operation,
  { connection }: RemoteBackupSettings,
  wal: ServerWal,
  { suspects, unlistedSuspects }: FileCopy,
  { start, stop }: { start: Lsn; stop: Lsn },
): Promise<PageDamage | null> {
  if (!damageOf(suspects, start, stop)) return null;
  const watched = new Set(suspects.flatMap(({ file }) => databaseFileOf(file)?.filenode ?? []));
  const { changed } = await scanWal(op, wal, { from: Number(start), to: Number(stop), watched });
  const unexcused = suspects.filter((suspect) => !changed.has(blockKeyOf(suspect)));
  const found = damageOf(unexcused, start, stop);
  if (!found) return null;

  const damage = { ...found, count: found.count + unlistedSuspects };
  try {
    // Only a role that may connect to a database learns the tables' names.
    await using session = await Session.open(withDatabase(connection), op);
    return await nameDamage(op, session, connection, damage);
  } catch (error) {
    op.signal.throwIfAborted();
    if (!(error instanceof PgmusterError)) throw error;
    return damage;
  }
}
