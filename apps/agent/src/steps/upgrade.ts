import { upgradeRepository } from '#engine/upgrade/upgrade';

import type { StepHandlers } from './step.js';

export const upgradeSteps: StepHandlers<'upgrade.'> = {
  async 'upgrade.upgrade'({ op }, { needs, dryRun }) {
    return { upgrade: await upgradeRepository(op.repository, op.log, { needs, isDry: dryRun }) };
  },
};
