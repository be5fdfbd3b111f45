import { isUsable, nameOf } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { journalDamageWarning } from '#catalog/journal';
import { PgmusterError, isUnwritable } from '#common/errors';
import { setAsideKey } from '#repository/records/journal-store';

import type { Operation } from '../operation.js';

/**
 * Returns the error for a journal that has lost a change. A backup that began after the damage was
 * set aside says anew which timeline the cluster is on, and so ends the matter.
 */
export async function judgeJournal(
  { repository, log }: Operation,
  { journal, backups }: Catalog,
): Promise<PgmusterError | undefined> {
  const problem = journalDamageWarning(journal);
  if (problem === undefined) return undefined;

  try {
    const since = await repository.journal.setAside(journal.damaged);
    const later = backups.find((one) => isUsable(one) && !one.combined && one.startedAt > since);
    if (later) {
      await repository.journal.forgetDamage(journal.damaged);
      log('notice', `the journal was damaged; ${nameOf(later)} shows where the cluster is since`);
      return undefined;
    }
  } catch (error) {
    if (!isUnwritable(error)) throw error;
  }

  // Another failure of the same validation may be the one that is thrown.
  log('warning', problem);
  const files = journal.damaged.map(setAsideKey).join(' ');
  return new PgmusterError('CORRUPT_DATA', "the repository's journal is damaged", {
    facts: { revisions: journal.damaged.join(' ') },
    hint: `Take a backup of the cluster and validate again, which ends this. Until then, check the timeline in a restore's plan. If the cluster is gone for good, remove ${files} from the repository.`,
  });
}
