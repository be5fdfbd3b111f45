import { parsePeriod } from '#catalog/event';
import { parseTarget } from '#catalog/target-fields';
import { hasCode } from '#common/errors';
import { clearDrill } from '#engine/drill/scratch';
import { findEvents } from '#engine/events/events';
import { commentOf, rescue } from '#engine/rescue/rescue';

import { connectionTo } from '../cluster-settings.js';
import { drillPathOf } from './drill.js';
import type { StepHandlers } from './step.js';

/** The queue carries no bulk. */
const MAX_EVENTS = 1000;

export const accidentSteps: StepHandlers<'events.' | 'rescue.', 'cleanup'> = {
  async 'events.find'({ op, cluster }, { since, until, ...filters }) {
    const period = parsePeriod({ since, until }, { needsOffset: true });
    const { pgdata } = cluster.settings;
    const { events, warnings, reach } = await findEvents(op, { ...period, ...filters, pgdata });
    const older = Math.max(0, events.length - MAX_EVENTS);
    return { items: events.slice(0, MAX_EVENTS), older, since: reach.since, warnings };
  },

  async 'rescue.rescue'(context, { database, tables, into, target = {}, backupId, dryRun }) {
    const { op, cluster, workflowId } = context;
    const request = {
      database,
      tables,
      target: parseTarget(target, { needsOffset: true }),
      backupId,
      to: { schema: into, connection: await connectionTo(cluster) },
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
      return { rescue: { database, schema: into, tables: [], leftOut: [] } };
    }
  },
};
