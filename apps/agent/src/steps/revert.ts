import type { RevertSummary } from '#catalog/revert';
import { resolveRevert } from '#catalog/revert-fields';
import { PgmusterError, explain, hasCode } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { clearDrill } from '#engine/drill/scratch';
import { revert } from '#engine/revert/revert';
import { StepFailure } from '#workflows/failure';

import { onDatabase } from '../remote/on-database.js';
import { drillPathOf } from './drill.js';
import type { StepHandlers } from './step.js';

/** The engine's sample rows are the user's data. Only its summary may leave this host. */
export const revertSteps: StepHandlers<'revert.', 'cleanup'> = {
  async 'revert.revert'(context, { database, dryRun, deadline, ...fields }) {
    const { cluster } = context;
    if (!dryRun) assertInTime(deadline);
    const scratch = await drillPathOf(context);

    let shown: RevertSummary | undefined;
    await clearDrill(scratch);
    try {
      const { summary } = await onDatabase(context, database, (op, connection) =>
        revert(op, {
          ...resolveRevert(fields, { needsOffset: true }),
          database,
          connection,
          scratch,
          pgBin: cluster.pgBin,
          livePgdata: cluster.settings.pgdata,
          isDry: dryRun,
          show: (result) => (shown = result.summary),
        }),
      );
      return { revert: summary };
    } catch (error) {
      // The counts explain a refusal, and a failure after the commit must not hide what was written.
      const isToBeTold = hasCode(error, 'REVERT_CONFLICT') || shown?.outcome === 'reverted';
      throw isToBeTold ? new StepFailure(explain(error).toReport(), { revert: shown }) : error;
    }
  },
};

/** An agent that comes back after a day must not then change rows that nobody is watching. */
function assertInTime(deadline: number): void {
  if (Date.now() <= deadline) return;

  throw new PgmusterError('JOB_REFUSED', 'the revert has waited too long, so it goes no further', {
    facts: { deadline: formatIsoTime(deadline) },
    hint: 'The agent was away, or its clock is wrong. Retry if the revert is still wanted: what an earlier attempt has taken back is not taken back twice.',
  });
}
