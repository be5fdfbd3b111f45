import { isUsable, type BackupRecord } from './backup-record.js';
import type { Catalog } from './catalog.js';

export interface MirrorPlan {
  /** Each after all that it builds on. */
  readonly copies: readonly BackupRecord[];
  /** The source's records of backups that have been validated or pinned since they were copied. */
  readonly updates: readonly BackupRecord[];
}

/**
 * What a mirror takes from its source. Nothing that the source has deleted, unpinned or found corrupt
 * changes the mirror. What the mirror has deleted, or has `purged`, comes again only as a parent.
 */
export function planMirror(
  source: Catalog,
  mirror: Catalog,
  purged: (id: string) => boolean,
): MirrorPlan {
  const copies = new Set<BackupRecord>();
  const visited = new Set<BackupRecord>();
  const updates: BackupRecord[] = [];
  const has = (id: string | null): boolean =>
    [mirror.get(id), ...mirror.syntheticFullsOf(id)].some((one) => one && isUsable(one));

  const copy = (backup: BackupRecord): void => {
    if (visited.has(backup)) return;
    visited.add(backup);
    const parent = source.parentOf(backup);
    if (parent && isUsable(parent) && !has(backup.parentId)) copy(parent);
    copies.add(backup);
  };

  for (const backup of source.backups.filter(isUsable).toReversed()) {
    const there = mirror.get(backup.id);
    if (there ? there.status === 'RUNNING' || there.status === 'ERROR' : !purged(backup.id)) {
      copy(backup);
    } else if (there && isUsable(there)) {
      const isValidated = there.status === 'DONE' && backup.status === 'OK';
      if (isValidated || (backup.pin && !there.pin)) updates.push(backup);
    }
  }
  return { copies: [...copies], updates };
}
