import { isUsable, nameOf, type DataBackup } from '#catalog/backup-record';
import { brokenChain } from '#catalog/restore-candidates';
import { PgmusterError } from '#common/errors';

import type { Operation } from '../operation.js';
import { judge, validateBackups } from '../validate/validate.js';
import { verifyManifest } from '../validate/verify.js';

/**
 * Reads every stored byte of the chain that ends in `tipId`, since storage rots after validation
 * too, and validates the members that are only DONE.
 */
export async function verifyChain(op: Operation, tipId: string): Promise<void> {
  for (const backup of (await currentChain(op, tipId)).toReversed()) {
    const [judged] =
      backup.status === 'DONE'
        ? await validateBackups(op, {
            select: ({ id }) => id === backup.id,
            recheck: true,
            mayGoUnrecorded: true,
          })
        : [await judge(op, backup, () => verifyManifest(op, backup, backup.content.manifest))];

    if (!judged || !isUsable(judged)) {
      const problem = judged?.problem ?? 'it has been deleted';
      throw new PgmusterError(
        'BACKUP_CORRUPT',
        `${nameOf(backup)} cannot be restored: ${problem}`,
        {
          facts: { backup: backup.id },
          hint: 'The destination is untouched. Run the restore again: it now uses an older backup and more WAL, if there is one.',
        },
      );
    }
  }
}

async function currentChain({ repository }: Operation, tipId: string): Promise<DataBackup[]> {
  const catalog = await repository.records.load();
  const tip = catalog.get(tipId);
  const chain = tip && catalog.chainOf(tip);
  if (chain) return chain;
  if (tip) throw brokenChain(catalog, tip);

  throw new PgmusterError('NO_USABLE_BACKUP', `backup ${tipId} has been deleted`, {
    facts: { backup: tipId },
    hint: 'Run the restore again.',
  });
}
