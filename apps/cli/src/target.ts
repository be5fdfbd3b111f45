import type { TargetFields } from '#catalog/target-fields';
import { momentOf, type Moment } from '#engine/generations/choose';
import type { Operation } from '#engine/operation';
import type { RecoveryTarget } from '#postgres/wal/recovery-target';
import type { Options } from '#settings/table';

import { findBackup, parseSelection } from './selection.js';

export function targetFieldsOf(options: Options): TargetFields {
  return {
    time: options.recoveryTargetTime,
    xid: options.recoveryTargetXid,
    before: options.before,
    lsn: options.recoveryTargetLsn,
    name: options.recoveryTargetName,
    immediate: options.recoveryTarget === 'immediate' || undefined,
    inclusive: options.recoveryTargetInclusive,
    timeline: options.recoveryTargetTimeline,
    action: options.recoveryTargetAction,
  };
}

/** What a target and --from-backup say of the generation to read. */
export function momentAskedFor(target: RecoveryTarget, { fromBackup }: Options): Moment {
  const backup = fromBackup === undefined ? undefined : parseSelection([fromBackup])?.includes;
  return { ...momentOf(target), backup };
}

/** The id of the backup that --from-backup names. */
export async function startingBackup(
  { repository }: Operation,
  { fromBackup }: Options,
): Promise<string | undefined> {
  return fromBackup === undefined
    ? undefined
    : findBackup(await repository.records.load(), [fromBackup]).id;
}
