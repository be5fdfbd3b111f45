import { hasLimit, type RetentionPolicy } from '#catalog/retention-policy';

import { inEachGeneration, type Operation } from '../operation.js';
import { applyRetention, previewRetention, type RetentionResult } from './retention.js';
import { pruneDirectories, type PruneRequest } from '../prune/prune.js';

export interface KeepRequest extends PruneRequest {
  readonly data: RetentionPolicy;
}

export interface KeepResult extends RetentionResult {
  readonly pruned: readonly string[];
}

/** Applies all the --keep-* limits. Backups go first, so that none is counted on for a log. */
export async function applyKeepLimits(op: Operation, request: KeepRequest): Promise<KeepResult> {
  const { data: policy, dryRun } = request;
  const result = hasLimit(policy)
    ? await (dryRun ? previewRetention : applyRetention)(op, policy)
    : { decisions: [], expiredWalFiles: 0 };
  // ARCLOG_PATH may still hold the files of an earlier generation. The logs are this cluster's alone.
  const pruned = await inEachGeneration(op, (one) =>
    pruneDirectories(one, one === op ? request : { ...request, pgdata: undefined, srvlog: {} }),
  );
  return { ...result, pruned: pruned.flat() };
}
