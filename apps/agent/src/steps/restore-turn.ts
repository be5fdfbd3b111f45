import { PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { MINUTE } from '#common/units';
import { readMarker } from '#engine/restore-marker';
import { openStash, useStash } from '#engine/restore/build/fetch-once';
import type { RestoreRequest } from '#engine/restore/restore-request';
import { RESTORE_PATIENCE } from '#workflows/jobs';
import type { RestoreParams } from '#workflows/restore-steps';

import { assertClaimed, assertNotManaged } from './patroni-guards.js';
import { restoreRequestOf } from './restore-request.js';
import { noteSite } from './restore-site.js';
import type { StepContext } from './step.js';

type Result = Record<string, unknown>;

/** When a step of a restore may run on this host. */
interface Turn {
  /** Its result's key in the ledger. */
  readonly key: string;
  /** What it does to the destination. A retry looks and stops anew, but does the rest only once. */
  readonly effect: 'looks' | 'stops' | 'replaces' | 'starts' | 'forgets';
  /** The keys of which one must be in the ledger by then. */
  readonly after?: (params: RestoreParams) => readonly string[];
  /** It reads backups, and shares what it fetches with the run's other steps. */
  readonly fetches?: boolean;
}

/** Runs a step only in its turn and in time, and answers a repeat of a finished one from the ledger. */
export function once(
  { key, effect, after, fetches }: Turn,
  step: (context: StepContext, params: RestoreParams, request: RestoreRequest) => Promise<Result>,
): (context: StepContext, params: RestoreParams) => Promise<Result> {
  return async (context, params) => {
    const { ledger, workflowId, run } = context;
    const { done, continueBy, cancelled } = await ledger.read(workflowId);
    const resultOf = (which: string): Result | undefined => done[which] ?? done[`${which} ${run}`];
    const repeated = resultOf(key);
    if (repeated) return repeated;
    if ((done['restore'] ?? done['undo']) && effect !== 'starts') return {};

    if (run <= cancelled || (after && !after(params).some(resultOf))) {
      throw new PgmusterError(
        'JOB_REFUSED',
        `the step "${key}" is not run: the restore was cancelled, or has not come this far here`,
        { hint: 'Retry the workflow if the restore is still wanted.' },
      );
    }

    const request = await restoreRequestOf(context, params);
    // Once the old cluster is gone, there is nothing to spare by stopping.
    const hasBegun =
      done['undo begun'] !== undefined ||
      (await readMarker(request.pgdata))?.requestId === workflowId;
    if (!hasBegun) assertInTime(Math.max(params.deadline, continueBy));
    const isInPlace = request.copyPort === undefined && !params.dryRun && effect !== 'forgets';
    if (params.members) {
      if (effect !== 'looks') await assertClaimed(context, params);
    } else if (isInPlace && !hasBegun) {
      await assertNotManaged(context, params, request);
    }
    if (params.dryRun) return step(context, params, request);

    if (fetches) {
      useStash(context.op, (context.shared.stash ??= await openStash(context.op, request.pgdata)));
    }
    if (effect !== 'looks' && effect !== 'forgets') await noteSite(context, request);
    const renew = (): Promise<void> =>
      ledger.update(workflowId, () => ({ continueBy: Date.now() + RESTORE_PATIENCE }));
    const renewing = setInterval(() => void renew().catch(() => {}), MINUTE);
    const result = await step(context, params, request).finally(() => clearInterval(renewing));
    const isPerRun = effect === 'looks' || effect === 'stops';
    await ledger.note(workflowId, isPerRun ? `${key} ${run}` : key, result);
    await renew();
    return result;
  };
}

export function assertInTime(deadline: number): void {
  if (Date.now() <= deadline) return;

  throw new PgmusterError('JOB_REFUSED', 'the restore has waited too long, so it is not run', {
    facts: { deadline: formatIsoTime(deadline) },
    hint: 'The agent was away, or its clock is wrong. Ask again if the restore is still wanted.',
  });
}
