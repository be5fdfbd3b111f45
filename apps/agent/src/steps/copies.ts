import { formatIsoTime } from '#common/time';
import { resolveLinks } from '#common/files';
import { summarizePlan } from '#engine/restore/decide/plan-summary';
import type { RestorePlan } from '#engine/restore/decide/plan';
import { removeCopy } from '#engine/restore/remove-copy';

import { placesOf } from './copy-directory.js';
import { refreshNamedCopy } from './refresh.js';
import { assertAllowed } from './restore-request.js';
import type { StepContext, StepHandlers } from './step.js';

/** Before anything is written, so that what a failed restore leaves can be removed too. */
export async function registerCopy(
  { ledger, cluster, workflowId }: StepContext,
  plan: RestorePlan,
): Promise<void> {
  const { pgdata, port, bytes, target } = summarizePlan(plan);
  if (port === undefined) return;
  const createdAt = formatIsoTime(Date.now());
  await ledger.copies.add({
    id: workflowId,
    cluster: cluster.name,
    pgdata,
    port,
    bytes,
    target,
    createdAt,
  });
}

export const copySteps: StepHandlers<'copy.'> = {
  'copy.refresh': refreshNamedCopy,

  async 'copy.remove'(context, { copyId }) {
    const { ledger, cluster } = context;
    const copy = (await ledger.copies.of(cluster.name)).find(({ id }) => id === copyId);
    if (copy) {
      const server = { pgdata: copy.pgdata, pgBin: cluster.pgBin };
      const spared = (await placesOf(context)).filter(
        ({ path, use }) => use !== 'copy' || path !== copy.pgdata,
      );
      await removeCopy(
        context.op,
        server,
        async (path) => assertAllowed(context, await resolveLinks(path)),
        spared.map(({ path }) => path),
      );
      context.op.log('info', `removed the copy in "${copy.pgdata}"`);
    }
    await ledger.copies.forget(copyId);
    return { removed: copy?.pgdata ?? null };
  },
};
