import type { BackupRecord } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { DAY } from '#common/units';
import { backupPrefix } from '#repository/layout';
import { notedPacks } from '#repository/packs/pack-notes';
import type { Repository } from '#repository/repository';

/** After this long, too little of a failed backup is likely to be of use. */
const RESUME_WITHIN = 2 * DAY;

export interface Resumable {
  readonly record: BackupRecord;
  /** All of its objects. */
  readonly keys: readonly string[];
  readonly packs: readonly string[];
}

/** The newest FULL or INCR in a bucket, if it has failed and left packs that the next can reuse. */
export async function findResumable(
  { store }: Repository,
  { backups }: Catalog,
): Promise<Resumable | undefined> {
  const [record] = backups
    .filter(({ mode, combined }) => mode !== 'archive' && !combined)
    .sort((a, b) => b.startedAt - a.startedAt);
  if (
    !store.capabilities.resumesBackups ||
    record?.status !== 'ERROR' ||
    Date.now() - record.startedAt > RESUME_WITHIN
  ) {
    return undefined;
  }

  const keys = await store.list(backupPrefix(record.id));
  const packs = notedPacks(record.id, keys);
  return packs.length > 0 ? { record, keys, packs } : undefined;
}
