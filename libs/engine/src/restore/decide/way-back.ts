import { hasCode } from '#common/errors';
import { formatZonedTime } from '#common/time';
import { formatSize } from '#common/units';

import type { Operation } from '../../operation.js';
import { missingPart, type KeptState } from '../observe/kept-state.js';
import { assertRoom, lackOfRoomForBoth, type Load } from './free-space.js';
import type { RestorePlan } from './plan.js';

export interface WayBack {
  /** The cluster in the destination, the one that an earlier restore replaced, or none. */
  readonly keeps: 'present' | 'earlier' | 'nothing';
  /** Unset when the destination holds nothing that anyone could want back. */
  readonly reason?: string;
  /** Nobody has asked to do without. */
  readonly isForced?: boolean;
  /** Set when the present cluster is kept in place of a whole one that an earlier restore kept. */
  readonly warning?: string;
}

/** Decides what an undo will put back, and refuses a restore for which there is no room at all. */
export async function planWayBack(op: Operation, plan: RestorePlan, load: Load): Promise<WayBack> {
  const { destination, decision } = plan;
  const { keptState: kept, mountedPart } = destination;
  const keptFolders = kept?.areas.map(({ work }) => work) ?? [];
  const without = async (why?: string, isForced?: boolean): Promise<WayBack> => {
    await assertRoom(op, plan, load, keptFolders);
    return { keeps: 'nothing', reason: why && `there is no way back, since ${why}`, isForced };
  };

  const { oldCluster } = decision;
  if (oldCluster.keeps === 'nothing') return without(oldCluster.why);
  if (kept && oldCluster.keeps === 'earlier') {
    try {
      await assertRoom(op, plan, load);
    } catch (error) {
      if (!hasCode(error, 'DISK_FULL')) throw error;
      return without('there is no room beside the cluster that the last restore kept', true);
    }
    const reason = `the cluster from before ${formatZonedTime(kept.since)} stays kept (${formatSize(kept.bytes)}); what the last restore made is erased`;
    return { keeps: 'earlier', reason };
  }

  if (mountedPart !== undefined) return without(`"${mountedPart}" is a mount point`, true);
  const lack = await lackOfRoomForBoth(op, plan, load, keptFolders);
  if (lack !== undefined) return without(`there is no room for both: ${lack}`, true);

  const missing = kept && (await missingPart(kept));
  const instead =
    kept?.phase === 'kept'
      ? `, in place of the one from before ${formatZonedTime(kept.since)}, ${missing ? `which lacks its part in "${missing}"` : 'since it has opened and taken commits'}`
      : '';
  return {
    keeps: 'present',
    reason: `the old cluster is kept (${formatSize(destination.bytes)}) until a backup of the new one is validated${instead}`,
    warning: kept?.phase === 'kept' && !missing ? givenUpWarning(kept) : undefined,
  };
}

function givenUpWarning({ since, living }: KeptState): string {
  const rows =
    living === null
      ? ''
      : `; its rows can still be restored, with --recovery-target-timeline ${living}`;
  return `THE CLUSTER FROM BEFORE ${formatZonedTime(since)} IS GIVEN UP, since only one is kept and what the last restore made has taken commits${rows}`;
}
