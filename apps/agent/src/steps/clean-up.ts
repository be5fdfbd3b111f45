import { explain, type PgmusterError } from '#common/errors';
import type { Log } from '#common/log';
import { abandonBackup } from '#engine/backup/backup';
import { openOperation, type Operation } from '#engine/operation';
import type { JobTraits } from '#workflows/declaration';
import { StepFailure } from '#workflows/failure';
import { UNKNOWN } from '#workflows/left';
import type { RestoreParams } from '#workflows/restore-steps';
import type { Order } from '#workflows/signing';
import type { BackupParams } from '#workflows/workflows';

import type { ClusterEntry } from '../agent-file.js';
import { settingsOf } from '../cluster-settings.js';
import type { RestoreLedger } from '../restore-ledger.js';
import { requestIdOf } from './backup.js';
import { takeBack } from './take-back.js';

/** A job that was cancelled, or has failed for good. */
export interface Ended {
  readonly order: Order;
  readonly failure: PgmusterError;
  readonly cluster: ClusterEntry;
  readonly ledger: RestoreLedger;
  readonly log: Log;
  /** The job's own signal may be what has ended it. */
  readonly signal: AbortSignal;
}

/** What each value of the trait `undoes` does. Each returns the failure to report. */
export const CLEAN_UPS: Readonly<
  Record<NonNullable<JobTraits<never>['undoes']>, (ended: Ended) => Promise<PgmusterError>>
> = {
  // A copy that will never get its WAL must not stay RUNNING. One that fails sees to that itself.
  async backup(ended) {
    const { order, failure } = ended;
    if (failure.code !== 'CANCELLED') return failure;
    await using op = await open(ended);
    const { begunIn } = order.params as BackupParams;
    await abandonBackup(op, requestIdOf(order.workflowId, begunIn), failure);
    return failure;
  },

  async restore(ended) {
    const { order, failure, ledger, log } = ended;
    const { workflowId, run } = order;
    const params = order.params as RestoreParams;
    // A cancelled restore must not be put back into the queue.
    if (failure.code === 'CANCELLED') {
      await ledger
        .update(workflowId, ({ cancelled }) => ({ cancelled: Math.max(cancelled, run) }))
        .catch((error: unknown) => log('warning', `cannot clean up: ${explain(error).message}`));
    }
    // Under Patroni, the workflow's last step takes the restore back.
    if (params.dryRun || params.forgetOld || params.members) return failure;

    const left = await takeBack({
      ...ended,
      workflowId,
      run,
      params,
      async withRepository(work) {
        await using op = await open(ended).catch(() => undefined);
        return await work(op);
      },
    }).catch((error: unknown) => ({ ...UNKNOWN, problem: explain(error).message }));
    return new StepFailure(failure, { left });
  },
};

async function open({ cluster, log, signal }: Ended): Promise<Operation & AsyncDisposable> {
  const settings = await settingsOf(cluster, log);
  return openOperation({ ...settings, maxRate: undefined }, { log, signal });
}
