import { planRemoval, type Decision } from '#catalog/dependency-tracker';
import type { RetentionPolicy } from '#catalog/retention-policy';
import { planHorizon } from '#catalog/wal-horizon';
import { sum } from '#common/units';

import { inEachGeneration, type Operation } from '../operation.js';
import { expireWal, unneededWal } from './expire-wal.js';
import { withFreeing } from './locked-space.js';
import { removeBackups, trackerInput } from './remove-backups.js';

export interface RetentionResult {
  readonly decisions: readonly Decision[];
  readonly expiredWalFiles: number;
}

/** Removes the backups that a policy no longer keeps, and then the WAL. */
export async function applyRetention(
  op: Operation,
  policy: RetentionPolicy,
): Promise<RetentionResult> {
  const decisions = await removeBackups(op, { kind: 'retention', policy });
  return { decisions, expiredWalFiles: await expireWal(op) };
}

/** What `applyRetention` would do now. */
export async function previewRetention(
  op: Operation,
  policy: RetentionPolicy,
): Promise<RetentionResult> {
  const results = await inEachGeneration(op, (one) => previewInGeneration(one, policy));
  return {
    decisions: results.flatMap(({ decisions }) => decisions),
    expiredWalFiles: sum(results, ({ expiredWalFiles }) => expiredWalFiles),
  };
}

async function previewInGeneration(
  op: Operation,
  policy: RetentionPolicy,
): Promise<RetentionResult> {
  const input = await trackerInput(op);
  const decisions = await withFreeing(
    op.repository,
    planRemoval(input, { kind: 'retention', policy }),
  );

  const doomed = decisions.filter(({ keep }) => !keep).map(({ backup }) => backup.id);
  const catalog = input.catalog.withStatus(doomed, 'DELETED');
  const { walDays } = policy;
  const horizon =
    walDays === undefined ? catalog.horizon : planHorizon({ ...input, catalog }, walDays);
  const byOrigin = await unneededWal(op, catalog.withHorizon(horizon));
  return { decisions, expiredWalFiles: sum(byOrigin, ([, names]) => names.length) };
}
