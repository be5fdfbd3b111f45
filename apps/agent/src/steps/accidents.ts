import { parseTarget } from '#catalog/target-fields';
import { hasCode } from '#common/errors';
import { clearDrill } from '#engine/drill/scratch';
import { commentOf, earlierResult, rescue } from '#engine/rescue/rescue';

import { onDatabase } from '../remote/on-database.js';
import { drillPathOf } from './drill.js';
import { eventSteps } from './events.js';
import type { StepHandlers } from './step.js';

export const accidentSteps: StepHandlers<'events.' | 'rescue.', 'cleanup'> = {
  ...eventSteps,

  async 'rescue.rescue'(
    context,
    { database, tables, schemas, into, target = {}, backupId, dryRun },
  ) {
    const { cluster, workflowId } = context;
    return onDatabase(context, database, async (op, connection) => {
      const request = {
        database,
        tables,
        schemas,
        target: parseTarget(target, { needsOffset: true }),
        backupId,
        to: { schema: into, connection },
        scratch: await drillPathOf(context),
        pgBin: cluster.pgBin,
        livePgdata: cluster.settings.pgdata,
        isDry: dryRun,
        requestId: workflowId,
      };

      await clearDrill(request.scratch);
      try {
        const { plan, ...rescued } = await rescue(op, request);
        return { plan, rescue: rescued };
      } catch (error) {
        if (!hasCode(error, 'RESCUE_FAILED') || error.facts.comment !== commentOf(request)) {
          throw error;
        }
        op.log('info', `an earlier attempt has made the schema "${into}", whole`);
        return { rescue: await earlierResult(request, into) };
      }
    });
  },
};
