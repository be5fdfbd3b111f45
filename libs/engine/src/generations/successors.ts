import type { BackupRecord } from '#catalog/backup-record';
import { isValidated, type Catalog } from '#catalog/catalog';
import { currentGeneration, rivalsOf } from '#catalog/generations';
import { requireDescription } from '#repository/lost-repository';
import type { Repository } from '#repository/repository';

import { activityOf } from './activity.js';

/**
 * The validated FULLs of other generations that are newer than all of this one's backups, newest
 * first. There are none while this generation may be the cluster's, or the current one has no such FULL.
 */
export async function laterFullsOf(
  repository: Repository,
  catalog: Catalog,
): Promise<BackupRecord[]> {
  if (!repository.hasGenerations) return [];
  // The upgrade may have been taken back since the repository was opened.
  const { turns } = await requireDescription(repository.root.store);
  const current = currentGeneration(turns);
  if (current === repository.generation) return [];

  const others = repository.others();
  const activeUntil = await activityOf([repository, ...others]);
  if (rivalsOf({ turns, activeUntil }).includes(repository.generation)) return [];

  const newest = catalog.backups.reduce((time, { startedAt }) => Math.max(time, startedAt), 0);
  const found: BackupRecord[] = [];
  for (const other of others) {
    const fulls = (await other.records.load()).backups.filter(
      (backup) => backup.mode === 'full' && isValidated(backup) && backup.startedAt > newest,
    );
    if (other.generation === current && fulls.length === 0) return [];
    found.push(...fulls);
  }
  const knowsCurrent = others.some(({ generation }) => generation === current);
  return knowsCurrent ? found.sort((a, b) => b.startedAt - a.startedAt) : [];
}
