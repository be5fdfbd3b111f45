import type { Owner } from '#common/files';
import type { ChainImage } from '#repository/packs/chain-image';

import type { Operation } from '../../operation.js';
import { describeKept } from '../observe/find-kept.js';
import { assertConfined } from './confinement.js';
import { findHostLacks } from './host-needs.js';
import { ownerFor } from './owner.js';
import type { RestorePlan } from './plan.js';
import { replicationWarnings } from './replication-warnings.js';
import { chooseWalSupply, type WalSupply } from './wal-supply.js';
import { planWayBack, type WayBack } from './way-back.js';

/** A plan with what only the backup's files can tell. */
export interface FullPlan extends RestorePlan {
  readonly image: ChainImage;
  readonly owner: Owner | undefined;
  readonly supply: WalSupply;
  readonly wayBack: WayBack;
}

const FOLLOWING_COPY =
  'this copy stops when it meets a CREATE TABLESPACE, with "could not create symbolic link", since that would make it write into the original\'s tablespace. Restore it again then, from a later backup';

/** It goes on replaying whatever the original writes. */
export function isFollowingCopy({ request, point }: RestorePlan): boolean {
  return request.copyPort !== undefined && request.standby !== undefined && point.kind === 'end';
}

/** Finds what would stop the writing or the server's start. Changes nothing. */
export async function completePlan(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
): Promise<FullPlan> {
  assertConfined(op, plan, image);
  const owner = await ownerFor(op, plan);
  const [supply, lacks] = await Promise.all([
    chooseWalSupply(op, plan, owner),
    findHostLacks(op, plan, image),
  ]);
  const copied = supply.by === 'copies' ? plan.replay.segments.length : 0;
  const wayBack = await planWayBack(op, plan, image, copied);

  const { keptState: kept } = plan.destination;
  const warnings = [
    ...plan.warnings,
    ...lacks,
    ...(await replicationWarnings(op, plan, image)),
    ...(isFollowingCopy(plan) ? [FOLLOWING_COPY] : []),
    ...(kept?.phase === 'moving' || kept?.phase === 'swapping'
      ? [`${describeKept(kept).message}; a restore puts the old cluster back first, and plans anew`]
      : []),
    ...(wayBack.isForced ? [wayBack.reason!] : []),
  ];
  return { ...plan, warnings, image, owner, supply, wayBack };
}
