import { summarizeDecision } from '#catalog/backup-summary';
import type { Decision } from '#catalog/dependency-tracker';
import { expireWal } from '#engine/retention/expire-wal';
import { removeBackups } from '#engine/retention/remove-backups';
import { previewRetention } from '#engine/retention/retention';
import { retentionOf } from '#settings/engine-settings';

import type { StepHandlers } from './step.js';

export function deletedIds(decisions: readonly Decision[]): string[] {
  return decisions.filter(({ keep }) => !keep).map(({ backup }) => backup.id);
}

export const retentionSteps: StepHandlers<'retention.'> = {
  async 'retention.plan'({ op, settings }, params) {
    const policy = retentionOf({ ...settings, ...params });
    const { decisions, expiredWalFiles } = await previewRetention(op, policy);
    return { policy, decisions: decisions.map(summarizeDecision), expiredWalFiles };
  },

  // Retention is decided again, under the lease: the plan of the step before may be old by now.
  async 'retention.delete'({ op, settings }, params) {
    const policy = retentionOf({ ...settings, ...params });
    const decisions = await removeBackups(op, { kind: 'retention', policy });
    return { decisions: decisions.map(summarizeDecision), deleted: deletedIds(decisions) };
  },

  'retention.expire-wal': async ({ op }) => ({ expiredWalFiles: await expireWal(op) }),
};
