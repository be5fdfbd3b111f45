import * as v from 'valibot';

import { parseTarget } from '#catalog/target-fields';
import { resolveLinks } from '#common/files';
import { checkDrill, restoreForDrill, startDrill, type DrillSite } from '#engine/drill/drill';
import { clearDrill, drillDirectory } from '#engine/drill/scratch';

import { drillOwner } from '../drill-sweeper.js';
import { PlannedSchema, type HostContext, type StepContext, type StepHandlers } from './step.js';

const Restored = v.tuple([v.object({ restoreSeconds: v.number(), ...PlannedSchema.entries })]);

export async function drillPathOf({
  agent,
  workflowId,
  run,
}: Pick<StepContext, 'agent' | 'workflowId' | 'run'>): Promise<string> {
  return drillDirectory(
    await resolveLinks(agent.scratchPath),
    drillOwner(agent.name, workflowId, run),
  );
}

export async function clearScratch(context: HostContext): Promise<void> {
  await clearDrill(await drillPathOf(context));
}

async function siteOf(context: StepContext): Promise<DrillSite> {
  const { pgBin, connection, checks } = context.cluster;
  return { pgdata: await drillPathOf(context), pgBin, login: connection, checks };
}

export const drillSteps: StepHandlers<'drill.', 'cleanup'> = {
  async 'drill.restore'(context, { target = {}, backupId }) {
    const goal = { target: parseTarget(target, { needsOffset: true }), backupId };
    return restoreForDrill(context.op, await siteOf(context), goal);
  },

  async 'drill.start'(context) {
    const [restored] = v.parse(Restored, (await context.earlier()).results);
    return startDrill(context.op, await siteOf(context), restored);
  },

  'drill.check': async (context) => checkDrill(context.op, await siteOf(context)),
};
