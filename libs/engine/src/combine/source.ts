import { hasContent, isUsable, type BackupRecord, type DataBackup } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { brokenChain } from '#catalog/restore-candidates';
import { PgmusterError } from '#common/errors';

/** The chain of the newest FULL or INCR that is selected. A broken one is not passed over. */
export function chainToCombine(
  catalog: Catalog,
  select: (backup: BackupRecord) => boolean = () => true,
): DataBackup[] {
  // A synthetic FULL that has rotted is no loss while another backup holds its state.
  const canBeRemade = ({ combined }: BackupRecord): boolean =>
    combined !== null &&
    [catalog.get(combined.sourceId), ...catalog.syntheticFullsOf(combined.sourceId)].some(
      (other) => other && isUsable(other),
    );
  const counts = (backup: BackupRecord): boolean =>
    isUsable(backup) || (backup.status === 'CORRUPT' && !canBeRemade(backup));
  const tip = catalog.backups.filter(hasContent).find((backup) => counts(backup) && select(backup));
  if (!tip) {
    throw new PgmusterError('NO_USABLE_BACKUP', 'there is no such full or incremental backup', {
      hint: 'Give a start time as "pgmuster show" prints it, or none for the newest backup.',
    });
  }

  const chain = catalog.chainOf(tip);
  if (!chain) throw brokenChain(catalog, tip);
  return chain;
}
