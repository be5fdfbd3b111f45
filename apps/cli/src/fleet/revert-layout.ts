import type { ResultDto } from '#api/workflows/result.dto';
import type { WorkflowDto } from '#api/workflows/workflow.dto';
import type { RevertSummary } from '#catalog/revert';

import { describeCounts, describeRevert } from '../revert-layout.js';

/** A revert that was refused for its conflicts has one too. */
export function summaryOf({ result }: WorkflowDto): RevertSummary | undefined {
  return (result as ResultDto).revert;
}

/** The file of conflicts lies on the agent's host, and not where this command runs. */
export function describeFleetCounts(workflow: WorkflowDto): string {
  const summary = summaryOf(workflow);
  if (!summary) return '';
  const file = summary.conflictsFile;
  const conflictsFile = file && `${file}, on the host of the agent ${workflow.agent}`;
  return describeCounts({ ...summary, conflictsFile });
}

export function describeFleetRevert(workflow: WorkflowDto): string {
  const summary = summaryOf(workflow);
  const isRefused = workflow.state !== 'succeeded' && summary?.outcome === 'preview';
  const outcome = summary && !isRefused && describeRevert(summary);
  return [describeFleetCounts(workflow), outcome].filter(Boolean).join('\n');
}
