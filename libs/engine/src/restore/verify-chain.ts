import { isUsable, nameOf, type DataBackup } from '#catalog/backup-record';
import { brokenChain } from '#catalog/restore-candidates';
import { PgmusterError, hasCode } from '#common/errors';

import type { Operation } from '../operation.js';
import { judge, validateBackups } from '../validate/validate.js';
import { verifyManifest } from '../validate/verify.js';
import { planRestore, type RestorePlan } from './plan.js';

/**
 * Verifies a plan's chain. When that has rotted and an older chain reaches the same target with more
 * WAL, returns the plan for that one. `hold` is called before each chain is read.
 */
export async function provePlan(
  op: Operation,
  plan: RestorePlan,
  hold?: (plan: RestorePlan) => Promise<void>,
  rejected: readonly string[] = [],
): Promise<RestorePlan> {
  try {
    await hold?.(plan);
    await verifyChain(op, plan.chain[0]!.id);
    return plan;
  } catch (error) {
    // The end of an older backup is not the same target.
    const { backupId, target } = plan.request;
    if (
      !hasCode(error, 'BACKUP_CORRUPT') ||
      backupId !== undefined ||
      target.point.kind === 'immediate'
    ) {
      throw error;
    }

    const request = { ...plan.request, target: { ...target, timeline: plan.history.timeline } };
    const rotten = [...rejected, String(error.facts.backup)];
    const older = await planRestore(op, request, rotten).catch(() => undefined);
    if (!older || older.chain[0]!.id === plan.chain[0]!.id) throw error;
    return provePlan(op, { ...older, request: plan.request }, hold, rotten);
  }
}

/**
 * Reads every stored byte of the chain that ends in `tipId`, since storage rots after validation
 * too, and validates the members that are only DONE.
 */
async function verifyChain(op: Operation, tipId: string): Promise<void> {
  for (const backup of (await currentChain(op, tipId)).toReversed()) {
    const [judged] =
      backup.status === 'DONE'
        ? await validateBackups(op, {
            select: ({ id }) => id === backup.id,
            recheck: true,
            mayGoUnrecorded: true,
          })
        : [
            await judge(
              op,
              backup,
              () => verifyManifest(op, backup, backup.content.manifest),
              true,
            ),
          ];

    if (!judged || !isUsable(judged)) {
      const problem = judged?.problem ?? 'it has been deleted';
      throw new PgmusterError(
        'BACKUP_CORRUPT',
        `${nameOf(backup)} cannot be restored: ${problem}`,
        {
          facts: { backup: backup.id },
          hint: 'The destination is untouched. If the storage can be repaired, run "pgmuster validate --recheck" and try again.',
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
