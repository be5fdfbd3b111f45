import { summarize } from '#catalog/backup-summary';
import { PgmusterError } from '#common/errors';
import { setPin } from '#engine/retention/pins';

import type { StepHandlers } from './step.js';

export const pinSteps: StepHandlers<'pin.'> = {
  async 'pin.pin'({ op }, { backupId, pin }) {
    const backup = (await op.repository.records.load()).get(backupId);
    if (backup) return { backup: summarize(await setPin(op, backup, pin)) };

    throw new PgmusterError('NO_USABLE_BACKUP', `there is no backup ${backupId}`, {
      facts: { backupId },
      hint: 'It has been deleted and purged.',
    });
  },
};
