import { summarizeDecision, type DecisionSummary } from '#catalog/backup-summary';
import type { RetentionPolicy } from '#catalog/retention-policy';
import type { Operation } from '#engine/operation';
import { expireWal } from '#engine/removal/expire-wal';
import { previewRemoval, removeBackups } from '#engine/removal/remove-backups';
import { retentionOf } from '#pg-rman/engine-settings';

import type { StepHandlers } from './step.js';

export async function applyPolicy(
  op: Operation,
  policy: RetentionPolicy,
): Promise<{ decisions: DecisionSummary[]; deleted: string[] }> {
  const decisions = await removeBackups(op, { kind: 'retention', policy });
  const deleted = decisions.filter(({ keep }) => !keep).map(({ backup }) => backup.id);
  return { decisions: decisions.map(summarizeDecision), deleted };
}

export const retentionSteps: StepHandlers<'retention.'> = {
  async 'retention.plan'({ op, settings }, params) {
    const policy = retentionOf({ ...settings, ...params });
    const decisions = await previewRemoval(op, { kind: 'retention', policy });
    return { policy, decisions: decisions.map(summarizeDecision) };
  },

  // It decides again, under the lease: the plan may be old by now.
  'retention.delete': ({ op, settings }, params) =>
    applyPolicy(op, retentionOf({ ...settings, ...params })),

  'retention.expire-wal': async ({ op }) => ({ expiredWalFiles: await expireWal(op) }),
};
