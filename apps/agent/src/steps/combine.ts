import * as v from 'valibot';

import { summarize } from '#catalog/backup-summary';
import { hasLimit } from '#catalog/retention-policy';
import { combine } from '#engine/combine/combine';
import { applyRetention } from '#engine/retention/retention';
import { validateOne } from '#engine/validate/validate';
import { retentionOf } from '#settings/engine-settings';

import { deletedIds } from './retention.js';
import type { StepHandlers } from './step.js';

const Combined = v.tuple([v.object({ backupId: v.string() })]);

export const combineSteps: StepHandlers<'combine.'> = {
  async 'combine.combine'({ op, settings, workflowId }, { backupId }) {
    retentionOf(settings);
    const backup = await combine(op, {
      select: ({ id }) => id === (backupId ?? id),
      compress: settings.compressData ?? true,
      requestId: workflowId,
    });
    return { backupId: backup.id };
  },

  async 'combine.validate'({ op, earlier }) {
    const [{ backupId }] = v.parse(Combined, (await earlier()).results);
    return { backup: summarize(await validateOne(op, backupId)) };
  },

  async 'combine.retention'({ op, settings }, limits) {
    const policy = retentionOf({ ...settings, ...limits });
    if (!hasLimit(policy)) return { deleted: [], expiredWalFiles: 0 };

    const { decisions, expiredWalFiles } = await applyRetention(op, policy);
    return { deleted: deletedIds(decisions), expiredWalFiles };
  },
};
