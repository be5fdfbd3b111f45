import { summarize } from '#catalog/backup-summary';
import { PgmusterError } from '#common/errors';
import {
  backupOfRequest,
  completeBackup,
  copyBackup,
  preflightBackup,
} from '#engine/backup/backup';
import type { BackupSettings } from '#engine/backup/backup-settings';
import { applyKeepLimits } from '#engine/prune/keep-limits';
import { corruptBackups, validateBackups } from '#engine/validate/validate';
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
    await validateBackups(op, {
      select: ({ requestId }) => requestId === workflowId,
      recheck: false,
    });

    const backup = await backupOfRequest(op, workflowId);
    if (backup?.status === 'OK') return { backup: summarize(backup) };
    if (backup?.status === 'CORRUPT') throw corruptBackups([backup]);
    throw new PgmusterError('NO_USABLE_BACKUP', 'the backup was deleted before it was validated', {
      facts: { backup: backup?.id },
      hint: 'Take a new backup.',
    });
  },

  async 'backup.retention'({ op, settings }, params) {
    const { decisions, pruned, expiredWalFiles } = await applyKeepLimits(
      op,
      keepLimitsOf({ ...settings, ...params }),
    );
    return { deleted: deletedIds(decisions), prunedFiles: pruned.length, expiredWalFiles };
  },
};
