import type { TargetFields } from '#catalog/target-fields';
import type { Operation } from '#engine/operation';
import type { Options } from '#settings/table';

import { findBackup } from './selection.js';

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

/** The id of the backup that --from-backup names. */
export async function startingBackup(
  { repository }: Operation,
  { fromBackup }: Options,
): Promise<string | undefined> {
  return fromBackup === undefined
    ? undefined
    : findBackup(await repository.records.load(), [fromBackup]).id;
}
