import { summarize } from '#catalog/backup-summary';
import { hasLimit } from '#catalog/retention-policy';
import { PgmusterError } from '#common/errors';
import {
  backupOfRequest,
  completeBackup,
  copyBackup,
  preflightBackup,
} from '#engine/backup/backup';
import type { BackupSettings } from '#engine/backup/backup-settings';
import { expireWal } from '#engine/removal/expire-wal';
import { corruptBackups, validateBackups } from '#engine/validate/validate';
import { backupSettingsOf, retentionOf } from '#pg-rman/engine-settings';
import type { BackupParams } from '#workflows/jobs';

import { applyPolicy } from './retention.js';
import type { StepContext, StepHandlers } from './step.js';

function settingsFor(
  { settings, cluster }: StepContext,
  params: Partial<BackupParams> = {},
): BackupSettings {
  return backupSettingsOf({ ...settings, ...params }, cluster.connection);
}

export const backupSteps: StepHandlers<'backup.'> = {
  async 'backup.preflight'(context, params) {
    retentionOf(context.settings);
    return { mode: await preflightBackup(context.op, settingsFor(context, params), params.mode) };
  },

  async 'backup.backup'(context, params) {
    const request = { mode: params.mode, requestId: context.workflowId };
    const { id, mode } = await copyBackup(context.op, settingsFor(context, params), request);
    return { backupId: id, mode };
  },

  async 'backup.archive'(context) {
    const { op, workflowId, isFinal } = context;
    return {
      backup: summarize(await completeBackup(op, settingsFor(context), workflowId, isFinal)),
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

  async 'backup.retention'({ op, settings }) {
    const policy = retentionOf(settings);
    if (!hasLimit(policy)) return { deleted: [], expiredWalFiles: 0 };
    return {
      deleted: (await applyPolicy(op, policy)).deleted,
      expiredWalFiles: await expireWal(op),
    };
  },
};
