import type { Owner } from '#common/files';
import type { ChainImage } from '#repository/packs/chain-image';

import type { Operation } from '../../operation.js';
import { isArchived } from '../../wal/wal-source.js';
import { describeKept } from '../observe/find-kept.js';
import { assertConfined } from './confinement.js';
import { segmentsToRecover } from './free-space.js';
import { findHostLacks } from './host-needs.js';
import { chooseMethod, isBuilt, type Method } from './method.js';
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
  readonly method: Method;
  /** Those of the warnings that say what the host lacks. */
  readonly lacks: readonly string[];
}

const FOLLOWING_COPY =
  'this copy stops when it meets a CREATE TABLESPACE, with "could not create symbolic link", since that would make it write into the original\'s tablespace. Restore it again then, from a later backup';

/** It goes on replaying whatever the original writes. */
export function isFollowingCopy({ request, point }: RestorePlan): boolean {
  return request.copyPort !== undefined && request.standby !== undefined && point.kind === 'end';
}

/** Its files were built while a server ran in the destination, whose clients now wait for the recovery to end. */
export function endsDowntime({ method, destination, request }: FullPlan): boolean {
  return method === 'built' && destination.occupied && request.standby === undefined;
}

/** Finds what would stop the writing or the server's start. Changes nothing. */
export async function completePlan(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
): Promise<FullPlan> {
  assertConfined(op, plan, image);
  const owner = await ownerFor(op, plan);
  const hasFiles = isBuilt(plan, owner);
  const stage = hasFiles ? plan.destination.stage : undefined;
  const [supply, lacks] = await Promise.all([
    chooseWalSupply(op, plan, owner, stage?.fetchesWith),
    stage?.lacks ?? findHostLacks(op, plan, image),
  ]);
  const files = hasFiles ? [] : [...image.files.values()];
  const segments = segmentsToRecover(segmentsInPgWal(plan, supply));
  const wayBack = await planWayBack(op, plan, { files, segments });
  const method = hasFiles ? 'built' : await chooseMethod(op, plan, files, wayBack);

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
    ...(wayBack.warning === undefined ? [] : [wayBack.warning]),
  ];
  return { ...plan, warnings, image, owner, supply, wayBack, method, lacks };
}

/** The segments that pg_wal holds before the server starts: those put there for it, and those set aside. */
function segmentsInPgWal({ replay, leftOut, divergence }: RestorePlan, supply: WalSupply): number {
  const placed = {
    copies: replay.segments.length,
    cp: replay.segments.filter((source) => !isArchived(source)).length,
    'archive-get': 1,
  };
  return placed[supply.by] + leftOut.length + (divergence?.files.length ?? 0);
}
