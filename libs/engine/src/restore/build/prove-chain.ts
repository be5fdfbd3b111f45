import { hasContent, isUsable, nameOf, type DataBackup } from '#catalog/backup-record';
import { brokenChain } from '#catalog/restore-candidates';
import { givenUp } from '#catalog/wal-horizon';
import { PgmusterError, hasCode } from '#common/errors';
import { parseSegmentName } from '#postgres/wal/wal-name';

import type { Operation } from '../../operation.js';
import { judge, validateBackups } from '../../validate/validate.js';
import { verifyManifest, verifyOwnWal } from '../../validate/verify.js';
import { planRestore, type RestorePlan } from '../decide/plan.js';
import { unlessNoRoute } from '../decide/route/refusal.js';

/**
 * Runs `attempt`, which reads a plan's chain. When that has rotted and an older chain reaches the same
 * target with more WAL, it is run again with the plan for that one.
 */
export async function withSoundChain<T>(
  op: Operation,
  plan: RestorePlan,
  attempt: (plan: RestorePlan) => Promise<T>,
  rejected: readonly string[] = [],
): Promise<T> {
  try {
    const result = await attempt(plan);
    await assertWalIsKept(op, plan);
    return result;
  } catch (error) {
    if (!hasCode(error, 'BACKUP_CORRUPT')) throw error;

    const { backupId, target } = plan.request;
    const request = { ...plan.request, target: { ...target, timeline: plan.history.timeline } };
    const rotten = [...rejected, String(error.facts.backup)];
    const older = await unlessNoRoute(planRestore(op, request, rotten));
    if (!older || older.chain.some(({ id }) => rotten.includes(id))) throw error;

    // The end of an older backup is not the same target.
    const isTied = backupId !== undefined || target.point.kind === 'immediate';
    if (isTied && older.chain[0]!.wal.stop !== plan.chain[0]!.wal.stop) throw error;
    return withSoundChain(
      op,
      { ...older, request: plan.request, living: plan.living, timelineReason: plan.timelineReason },
      attempt,
      rotten,
    );
  }
}

/**
 * Reads every stored byte of a chain, since storage rots after validation too, and validates the
 * members that are only DONE. `withTipWal` validates the tip anew, and so reads its own WAL too.
 */
export async function proveChain(
  op: Operation,
  chain: readonly DataBackup[],
  withTipWal = false,
): Promise<void> {
  for (const backup of (await asTheyAreNow(op, chain)).toReversed()) {
    const [judged] =
      backup.status === 'DONE' || (withTipWal && backup.id === chain[0]!.id)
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
      throw unrestorable(backup, judged?.problem ?? 'it has been deleted');
    }
  }
}

/** Does for a chain what reading its pages does not: it must still be there, and be validated. */
export async function admitChain(op: Operation, chain: readonly DataBackup[]): Promise<void> {
  const unvalidated = (await asTheyAreNow(op, chain)).filter(({ status }) => status === 'DONE');
  if (unvalidated.length > 0) await proveChain(op, unvalidated);
}

/** Reads what `proveChain` reads, and writes nothing. */
export async function readChain(op: Operation, { chain, inventory }: RestorePlan): Promise<void> {
  for (const backup of chain.toReversed()) {
    try {
      await verifyManifest(op, backup, backup.content.manifest);
      if (backup.status === 'DONE') await verifyOwnWal(op, backup, inventory);
    } catch (error) {
      throw hasCode(error, 'CORRUPT_DATA') ? unrestorable(backup, error.message) : error;
    }
  }
}

function unrestorable(backup: DataBackup, problem: string): PgmusterError {
  return new PgmusterError('BACKUP_CORRUPT', `${nameOf(backup)} cannot be restored: ${problem}`, {
    facts: { backup: backup.id },
    hint: 'The destination is as it was. If the storage can be repaired, run "pgmuster validate --recheck" and try again.',
  });
}

async function asTheyAreNow(
  { repository }: Operation,
  chain: readonly DataBackup[],
): Promise<DataBackup[]> {
  const catalog = await repository.records.load();
  return chain.map(({ id }) => {
    const backup = catalog.get(id);
    if (backup && hasContent(backup) && isUsable(backup)) return backup;
    if (backup?.status === 'CORRUPT') throw brokenChain(catalog, backup);

    throw new PgmusterError('NO_USABLE_BACKUP', `backup ${id} has been deleted`, {
      facts: { backup: id },
      hint: 'Run it again.',
    });
  });
}

/** Retention moves the horizon first and looks for holds second, so one of us sees the other. */
async function assertWalIsKept({ repository }: Operation, { replay }: RestorePlan): Promise<void> {
  const { walSegmentSize } = repository.cluster;
  const catalog = await repository.records.load();
  if (catalog.horizon.size === 0) return;

  const isGivenUp = givenUp(catalog, await repository.wal.histories(), walSegmentSize);
  const segment = replay.segments.find(
    ({ name, origin }) =>
      origin === 'archived' && isGivenUp(parseSegmentName(name, walSegmentSize)),
  )?.name;
  if (segment === undefined) return;

  throw new PgmusterError(
    'WAL_GAP',
    `the WAL segment ${segment} is being expired by --keep-wal-days`,
    {
      facts: { segment },
      hint: 'Nothing was written. "pgmuster show windows" says what can be restored.',
    },
  );
}
