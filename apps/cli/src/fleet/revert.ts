import type { WorkflowDto } from '#api/workflows/workflow.dto';
import type { RevertSummary } from '#catalog/revert';
import { resolveRevert } from '#catalog/revert-fields';
import { PgmusterError } from '#common/errors';
import { CANCELLATION } from '#workflows/failure';
import { withFixedSpan } from '#workflows/revert-steps';

import { usageError } from '../arguments.js';
import { confirmRevert } from '../question.js';
import { operand, type FleetCall } from './call.js';
import { post } from './follow.js';
import { describeFleetCounts, describeFleetRevert, summaryOf } from './revert-layout.js';
import { watch } from './watch.js';

/** Without --yes or --dry-run, this is two workflows: a preview, and after the question the revert. */
export async function revert(call: FleetCall): Promise<void> {
  const { options, terminal } = call;
  const path = `clusters/${operand(call, 'CLUSTER')}/reverts`;
  const request = requestOf(call);
  if (options.check) return post(call, path, { ...request, dryRun: true });

  const confirmed = { ...request, confirm: call.operands[0] };
  if (options.yes) return post(call, path, confirmed);

  const preview = await runPreview(call, path, request);
  const summary = summaryOf(preview)!;
  if (summary.outcome === 'unchanged') {
    return terminal.result(preview, () => describeFleetRevert(preview));
  }
  terminal.aside(describeFleetCounts(preview));
  if ((options.onConflict ?? 'refuse') === 'refuse') assertNoConflicts(summary);
  await confirmRevert(`Write this to "${summary.database}" of ${preview.cluster}?`);
  return post(call, path, { ...confirmed, ofPreview: preview.id });
}

/** A time without an offset is this host's, and not the agent's. */
function requestOf({ options }: FleetCall): object {
  const { dbname: database, xid: xids, table: tables, exceptTable: exceptTables } = options;
  const { since, until, kind, onConflict, lockTimeout } = options;
  if (database === undefined) {
    throw usageError('fleet revert needs the database to take changes back in', 'Name it with -d.');
  }
  const fields = { xids, since, until, kind, tables, exceptTables, onConflict, lockTimeout };
  resolveRevert(fields, { needsOffset: false });
  return { database, ...withFixedSpan(fields, { needsOffset: false }), kind: kind?.toLowerCase() };
}

async function runPreview(
  { api, terminal }: FleetCall,
  path: string,
  request: object,
): Promise<WorkflowDto> {
  const { id } = await api.call<WorkflowDto>('POST', path, { ...request, dryRun: true });
  terminal.log('info', `following the preview, which is the workflow ${id}`);
  const preview = await watch(api, id, terminal);
  if (preview.state === 'succeeded') return preview;
  throw PgmusterError.fromReport(preview.error ?? CANCELLATION);
}

/** The agent would refuse in the same way, after all its work. */
function assertNoConflicts({ tables }: RevertSummary): void {
  const conflicts = tables.reduce((rows, table) => rows + table.conflicts, 0);
  if (conflicts === 0) return;

  throw new PgmusterError(
    'REVERT_CONFLICT',
    `${conflicts} row(s) are in conflict, so nothing was written`,
    {
      facts: { conflicts },
      hint: 'Mend what is in their way, or choose: --on-conflict skip leaves those rows as they are, and overwrite puts old values back unless another row is in the way.',
    },
  );
}
