import type { Decision } from '#catalog/dependency-tracker';
import { hasLimit, type RetentionPolicy } from '#catalog/retention-policy';

import type { Operation } from '../operation.js';
import { expireWal } from '../removal/expire-wal.js';
import { previewRemoval, removeBackups } from '../removal/remove-backups.js';
import { pruneDirectories, type PruneRequest } from './prune.js';

export interface KeepRequest extends PruneRequest {
  readonly data: RetentionPolicy;
}

export interface KeepResult {
  readonly decisions: readonly Decision[];
  readonly pruned: readonly string[];
  readonly expiredWalFiles: number;
}

/** Applies all the --keep-* limits. Backups go first, so that none is counted on for a log. */
export async function applyKeepLimits(op: Operation, request: KeepRequest): Promise<KeepResult> {
  const { data: policy, dryRun } = request;
  const decide = dryRun ? previewRemoval : removeBackups;
  const decisions = hasLimit(policy) ? await decide(op, { kind: 'retention', policy }) : [];

  const pruned = await pruneDirectories(op, request);
  return {
    decisions,
    pruned,
    expiredWalFiles: hasLimit(policy) && !dryRun ? await expireWal(op) : 0,
  };
}
