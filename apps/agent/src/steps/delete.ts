import { nameOf } from '#catalog/backup-record';
import { summarizeDecision } from '#catalog/backup-summary';
import type { Decision } from '#catalog/dependency-tracker';
import { PgmusterError } from '#common/errors';
import { expireWal } from '#engine/retention/expire-wal';
import { previewRemoval, removeBackups } from '#engine/retention/remove-backups';

import { deletedIds } from './retention.js';
import type { StepHandlers } from './step.js';

const WAYS_OUT: Partial<Record<Decision['verdict'], string>> = {
  pinned: 'Take the pin away first.',
  'in-use': 'Ask again when that has ended.',
  dependency: 'Delete what depends on it first, or all together with `withDependents`.',
  'last-clean-chain': 'Mend the damaged pages, and take a full backup first.',
};

export const deleteSteps: StepHandlers<'delete.'> = {
  async 'delete.plan'({ op }, params) {
    const decisions = await previewRemoval(op, { kind: 'backup', ...params });
    return { decisions: decisions.map(summarizeDecision) };
  },

  // A backup that is gone already has no decision, so a second run succeeds.
  async 'delete.delete'({ op }, params) {
    const decisions = await removeBackups(op, { kind: 'backup', ...params });
    const kept = decisions.find(({ keep, backup }) => keep && backup.id === params.backupId);
    if (kept) throw stillNeeded(kept, decisions);
    return { decisions: decisions.map(summarizeDecision), deleted: deletedIds(decisions) };
  },

  'delete.expire-wal': async ({ op }) => ({ expiredWalFiles: await expireWal(op) }),
};

/** If it stays for the sake of a dependent that was to go with it, that one's reason is the one to act on. */
function stillNeeded(own: Decision, all: readonly Decision[]): PgmusterError {
  const cause =
    own.verdict === 'dependency'
      ? (all.find(({ keep, verdict }) => keep && verdict !== 'dependency') ?? own)
      : own;
  const reason =
    cause === own ? own.reason : `${nameOf(cause.backup)} depends on it, and ${cause.reason}`;
  return new PgmusterError('BACKUP_NEEDED', `${nameOf(own.backup)} stays: ${reason}`, {
    facts: { backupId: own.backup.id, verdict: cause.verdict },
    hint: WAYS_OUT[cause.verdict] ?? 'Take a new full backup first.',
  });
}
