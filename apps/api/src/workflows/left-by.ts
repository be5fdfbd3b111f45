import * as v from 'valibot';

import type { ErrorCode } from '#common/error-codes';
import type { ErrorReport } from '#common/errors';
import { awaitsCommit } from '#workflows/graphs';
import { traitsOf } from '#workflows/jobs';
import { LeftSchema, UNKNOWN, UNTOUCHED, type Left } from '#workflows/left';

import type { WorkflowRow } from '../database/schema.js';
import { errorOf, succeededOf } from './step-state.js';

const ReportedSchema = v.object({ left: LeftSchema });
const KeepsOldSchema = v.object({
  plan: v.object({ wayBack: v.object({ possible: v.literal(true) }) }),
});

/**
 * What a restore has left that has failed or was cancelled. Its agent says so. Without that, the steps
 * show only whether anything can have changed. Unset for any other workflow, and for a dry run.
 */
export function leftBy(
  workflow: Pick<WorkflowRow, 'graph' | 'steps' | 'state' | 'run'>,
): Left | undefined {
  const { graph, state, run } = workflow;
  const steps = workflow.steps.map((step, i) => ({ ...step, ...traitsOf(graph[i]!) }));
  const replaces = steps.find(({ commits, undoes }) => commits && undoes === 'restore');
  if (!replaces || (state !== 'failed' && state !== 'cancelled')) return undefined;

  const changing = steps.filter(({ needsUndoing }) => needsUndoing);
  const results: unknown[] = steps.map(({ result }) => result);
  const reported = results.findLast((result) => v.is(ReportedSchema, result))?.left;
  // An agent that has lost its record of the restore believes that it has done nothing.
  const isForgetful =
    reported?.server === 'untouched' && changing.some((step) => step.state === 'succeeded');
  if (reported && !isForgetful) return reported;

  const hasBegun = changing.some((step) => step.attempts > 0 || step.state === 'succeeded');
  // The steps of a recovered server are those of its last copy, and the agent may have gone on since.
  const isOutdated = steps.some(({ error }) => error?.code === 'SERVER_LOST');
  if (run === 1 && !hasBegun && !isOutdated) return UNTOUCHED;
  // Before the swap, an undo would put back what an earlier restore has replaced.
  const canUndo =
    replaces.state === 'succeeded' && results.some((result) => v.is(KeepsOldSchema, result));
  return { ...UNKNOWN, canUndo, paused: errorOf(steps)?.code === 'PATRONI_PAUSED' };
}

/** The hints of these say to start the restored cluster, or to undo the restore. */
const OF_RESTORED: readonly ErrorCode[] = [
  'RECOVERY_FAILED',
  'WRONG_LANDING',
  'SERVER_CONTROL_FAILED',
];

/** A workflow's error, with a hint that still holds if the restore has been taken back since. */
export function errorBeside(
  left: Left | undefined,
  { graph, steps }: Pick<WorkflowRow, 'graph' | 'steps'>,
): ErrorReport | null {
  const error = errorOf(steps);
  const isTakenBack = left?.cluster === 'as it was' && !awaitsCommit(graph, succeededOf(steps));
  if (!error || !isTakenBack || !OF_RESTORED.includes(error.code)) return error;
  const hint =
    "The restored cluster has been removed. The reason is in these facts, in pgmuster_server.log in the data directory, or in the server's own log. Mend it, and retry.";
  return { ...error, hint };
}
