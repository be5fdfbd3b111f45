import { hasCode } from '#common/errors';
import { formatLocalTime } from '#common/time';
import { formatSize } from '#common/units';
import type { ChainImage } from '#repository/packs/chain-image';

import type { Operation } from '../../operation.js';
import { isInService } from '../swap/kept-cluster.js';
import { missingPart, type KeptState } from '../observe/kept-state.js';
import { branchesSince } from '../observe/own-commits.js';
import { assertRoom, lackOfRoomForBoth } from './free-space.js';
import type { RestorePlan } from './plan.js';

export interface WayBack {
  /** The cluster in the destination, the one that an earlier restore replaced, or none. */
  readonly keeps: 'present' | 'earlier' | 'nothing';
  /** Unset when the destination holds nothing that anyone could want back. */
  readonly reason?: string;
  /** Nobody has asked to do without. */
  readonly isForced?: boolean;
}

/** Decides what an undo will put back, and refuses a restore for which there is no room at all. */
export async function planWayBack(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
  copiedSegments: number,
): Promise<WayBack> {
  const { destination, request } = plan;
  const { kept, occupied, mountedPart } = destination;
  const without = async (why?: string, isForced?: boolean): Promise<WayBack> => {
    await assertRoom(
      op,
      plan,
      image,
      copiedSegments,
      kept?.areas.map(({ work }) => work),
    );
    return { keeps: 'nothing', reason: why && `there is no way back, since ${why}`, isForced };
  };

  if (!occupied) return without();
  if (request.discardOld) return without('--discard-old is given');
  if (request.copyPort !== undefined) return without('a copy is not kept');

  const missing = kept?.phase === 'kept' ? await missingPart(kept) : undefined;
  if (kept?.phase === 'kept' && !missing && (await isOnlyAnAttempt(op, plan, kept))) {
    try {
      await assertRoom(op, plan, image, copiedSegments);
    } catch (error) {
      if (!hasCode(error, 'DISK_FULL')) throw error;
      return without('there is no room beside the cluster that the last restore kept', true);
    }
    const reason = `the cluster from before ${formatLocalTime(kept.since)} stays kept (${formatSize(kept.bytes)}); what the last restore made is erased`;
    return { keeps: 'earlier', reason };
  }

  if (request.delta) return without('--delta writes into the old files');
  if (destination.marker?.finished === false && (!kept || missing)) {
    return without('an interrupted restore has begun to erase the old cluster');
  }
  if (mountedPart !== undefined) return without(`"${mountedPart}" is a mount point`, true);
  const lack = await lackOfRoomForBoth(op, plan, image, copiedSegments);
  if (lack !== undefined) return without(`there is no room for both: ${lack}`, true);

  const instead =
    kept?.phase === 'kept'
      ? `, in place of the one from before ${formatLocalTime(kept.since)}, ${missing ? `which lacks its part in "${missing}"` : 'since it has opened and taken commits'}`
      : '';
  const until = request.isMember
    ? 'until the whole restore has succeeded'
    : 'at least until the new one has opened';
  return {
    keeps: 'present',
    reason: `the old cluster is kept (${formatSize(destination.bytes)}) ${until}${instead}`,
  };
}

/** A restored cluster is the one to keep once it has opened where it should and taken commits. */
async function isOnlyAnAttempt(
  op: Operation,
  { destination }: RestorePlan,
  kept: KeptState,
): Promise<boolean> {
  if (destination.marker?.failed || !(await isInService(destination.pgdata))) return true;
  const branches = await branchesSince(kept, op);
  return branches.every(({ commits }) => commits.count === 0 && !commits.isPartial);
}
