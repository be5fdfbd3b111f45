import { PgmusterError } from '#common/errors';
import type { Lsn } from '#postgres/wal/lsn';
import type { History } from '#postgres/wal/timeline';

import { hasContent, hasWalRange, isUsable, type DataBackup } from './backup-record.js';
import { isOnPath, type Catalog } from './catalog.js';

export interface ServerPosition {
  readonly history: History;
  /** The server has written WAL at least up to here. Null when that is not known yet. */
  readonly lsn: Lsn | null;
}

/** The chain, newest first, that a new INCR builds on or whose WAL a new ARCH continues. */
export function chooseParent(
  catalog: Catalog,
  mode: 'incremental' | 'archive',
  server: ServerPosition,
): DataBackup[] {
  const chain = catalog.newestValidChain(
    (tip) => isOnPath(tip, server.history) && (server.lsn === null || tip.wal.stop <= server.lsn),
  );
  if (chain) return chain;

  const { timeline } = server.history;
  const unvalidated = catalog.backups.some(
    (backup) => hasContent(backup) && backup.status === 'DONE',
  );
  throw new PgmusterError(
    'NO_PARENT_BACKUP',
    `an ${mode} backup needs a validated full backup of timeline ${timeline} or of its past, and there is none`,
    {
      facts: { timeline },
      hint: unvalidated
        ? 'Run "pgmuster validate" so that the finished backups count, or take a full backup.'
        : 'Take a full backup first, or add --full-backup-on-error.',
    },
  );
}

/** Where the range of a new ARCH begins: after what its parent and that one's ARCHs vouch for. */
export function archiveStart(catalog: Catalog, parent: DataBackup, history: History): Lsn {
  return catalog.backups
    .filter((backup) => backup.mode === 'archive' && catalog.parentOf(backup)?.id === parent.id)
    .filter((backup) => isUsable(backup) && isOnPath(backup, history))
    .filter(hasWalRange)
    .reduce((start, { wal }) => (wal.stop > start ? wal.stop : start), parent.wal.stop);
}
