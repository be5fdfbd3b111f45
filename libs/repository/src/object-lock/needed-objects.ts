import { isUsable, type BackupRecord } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { unlessCorrupt } from '#common/errors';
import { historyIn, segmentsBetween, type History } from '#postgres/wal/timeline';

import { backupPrefix, manifestKey, packKey, recordKey } from '../layout.js';
import { readManifest } from '../packs/manifest.js';
import type { Repository } from '../repository.js';
import { archivedKey } from '../wal/wal-names.js';

export interface NeededObjects {
  readonly keys: string[];
  /** The manifests that could not be read, whose packs `keys` therefore lacks. */
  readonly unread: string[];
}

/**
 * A backup's own objects and WAL, as its record and its manifests name them. A listing would not
 * do, since it leaves out what somebody has hidden.
 */
export async function objectsNeededBy(
  repository: Repository,
  catalog: Catalog,
  histories: ReadonlyMap<number, History>,
  backup: BackupRecord,
): Promise<NeededObjects> {
  const { id, revision, content, logs } = backup;
  const keys = [recordKey(id, revision), ...walOf(repository, catalog, histories, backup)];
  // Without the passphrase, not even the record says which manifests there are.
  if (repository.isSealed) {
    const hasManifest = backup.mode !== 'archive' && backup.wal !== null;
    return {
      keys: hasManifest ? [...keys, manifestKey(id, 'manifest')] : keys,
      unread: [backupPrefix(id)],
    };
  }

  const unread: string[] = [];
  for (const part of [content, logs]) {
    if (!part) continue;
    const key = manifestKey(id, part.manifest.name);
    const groups = await unlessCorrupt(
      readManifest(repository, id, part.manifest, { only: 'groups' }),
    );
    if (!groups) unread.push(key);
    keys.push(key, ...new Set(groups?.map(({ pack }) => packKey(id, pack))));
  }
  return { keys, unread };
}

function walOf(
  { cluster }: Repository,
  catalog: Catalog,
  histories: ReadonlyMap<number, History>,
  backup: BackupRecord,
): string[] {
  const { wal } = backup;
  if (!wal?.stop) return [];

  const before =
    backup.mode === 'archive' && (earlierArchives(catalog, backup)[0] ?? catalog.parentOf(backup));
  const start =
    before && before.wal?.stop && before.wal.stop < wal.start ? before.wal.stop : wal.start;
  const history = historyIn(histories, wal.timeline);
  return segmentsBetween(history, start, wal.stop, cluster.walSegmentSize).map(archivedKey);
}

/** Newest first. An ARCH needs all the WAL since its parent. */
export function earlierArchives({ backups }: Catalog, backup: BackupRecord): BackupRecord[] {
  if (backup.mode !== 'archive') return [];
  return backups
    .slice(backups.indexOf(backup) + 1)
    .filter(
      (other) => other.mode === 'archive' && other.parentId === backup.parentId && isUsable(other),
    )
    .filter(({ wal }) => wal?.timeline === backup.wal?.timeline);
}
