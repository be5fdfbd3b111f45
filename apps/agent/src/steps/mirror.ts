import { assertAllCopied, mirrorRepository } from '#engine/mirror/mirror';
import { retentionOf } from '#settings/engine-settings';

import { mirrorOf } from '../cluster-settings.js';
import { placeOf } from '../mirror-entry.js';
import { deletedIds } from './retention.js';
import type { StepHandlers } from './step.js';

export const mirrorSteps: StepHandlers<'mirror.'> = {
  async 'mirror.copy'({ op, cluster, ledger }, { name }) {
    const entry = mirrorOf(cluster, name);
    const { backups, walFiles, bytes, decisions, problems } = await mirrorRepository(op, {
      ...(await placeOf(entry, ledger.mirrors)),
      retention: retentionOf(entry.limits),
    });
    await ledger.mirrors.add(entry.address);
    assertAllCopied(problems);
    return { mirror: name, backups, walFiles, bytes, deleted: deletedIds(decisions) };
  },
};
