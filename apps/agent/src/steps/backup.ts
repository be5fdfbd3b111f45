import { summarize } from '#catalog/backup-summary';
import {
  backupOfRequest,
  completeBackup,
  copyBackup,
  preflightBackup,
} from '#engine/backup/backup';
import type { BackupSettings } from '#engine/backup/backup-settings';
import { applyKeepLimits } from '#engine/prune/keep-limits';
import { validateOne } from '#engine/validate/validate';
import { backupSettingsOf, keepLimitsOf, requireWalRoute } from '#pg-rman/engine-settings';
import type { BackupParams } from '#workflows/jobs';

import { deletedIds } from './retention.js';
import type { StepContext, StepHandlers } from './step.js';

function settingsFor(
  { settings, cluster }: StepContext,
  params: BackupParams,
): Promise<BackupSettings> {
  return backupSettingsOf({ ...settings, ...params }, cluster.connection);
}

export const backupSteps: StepHandlers<'backup.'> = {
  async 'backup.preflight'(context, params) {
    keepLimitsOf(context.settings);
    await requireWalRoute(context.settings);
    return preflightBackup(context.op, await settingsFor(context, params), params.mode);
  },

  async 'backup.backup'(context, params) {
    const request = { mode: params.mode, requestId: context.workflowId };
    const { id, mode } = await copyBackup(context.op, await settingsFor(context, params), request);
    return { backupId: id, mode };
  },

  async 'backup.archive'(context, params) {
    const { op, workflowId, isFinal } = context;
    return {
      backup: summarize(
        await completeBackup(op, await settingsFor(context, params), workflowId, isFinal),
      ),
    };
  },

  async 'backup.validate'({ op, workflowId }) {
    const backup = await backupOfRequest(op, workflowId);
    return { backup: summarize(await validateOne(op, backup?.id)) };
  },

  async 'backup.retention'({ op, settings }, params) {
    const { decisions, pruned, expiredWalFiles } = await applyKeepLimits(
      op,
      keepLimitsOf({ ...settings, ...params }),
    );
    return { deleted: deletedIds(decisions), prunedFiles: pruned.length, expiredWalFiles };
  },
};
