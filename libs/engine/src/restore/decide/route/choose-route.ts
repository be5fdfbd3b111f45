/** The choices between what two searches have found. Nothing here reads anything. */
import { nameOf } from '#catalog/backup-record';
import { describePoint, type RecoveryPoint } from '#postgres/wal/recovery-target';

import type { RestoreRequest } from '../../restore-request.js';
import { lastCommitTime, reached, type Miss, type Outcome, type Route } from './route.js';

/**
 * Where the clock has gone back between two backups, a time comes twice in the WAL. The one that is
 * meant is the one with a commit just before it. `newest` was searched from all backups, and
 * `beforeJump` from those that were taken before the clock went back.
 */
export function chooseAcrossClockJump(
  point: RecoveryPoint,
  newest: Outcome,
  beforeJump: Outcome,
): Outcome {
  const earlier = beforeJump.kind === 'reached' ? beforeJump.route : undefined;
  if (newest.kind !== 'reached') {
    // While the clock is still behind, no commit since it went back is as late as the target.
    if (newest.kind !== 'unreachable' || !earlier) return newest;
    return reached(
      earlier,
      `the clock has gone back since ${describePoint(point)}; check the plan's last commit`,
    );
  }

  const later = newest.route;
  if (earlier?.replay.last!.lsn === later.replay.last!.lsn) return newest;

  const warning = `the clock went back before ${nameOf(later.chain[0]!)}, so ${describePoint(point)} may come twice; check the plan's last commit`;
  if (!earlier) return reached(later, warning);
  const [chosen, other] =
    lastCommitTime(earlier) > lastCommitTime(later) ? [earlier, later] : [later, earlier];
  return reached(chosen, `${warning}. --from-backup ${other.chain[0]!.id} gives the other`);
}

/**
 * Whether a target that the living history misses may be sought on a timeline that the cluster has
 * left. Damage is no reason to: that would quietly restore other rows than were asked for.
 */
export function mayLieElsewhere(
  { kind }: Miss,
  { target, backupId }: Pick<RestoreRequest, 'target' | 'backupId'>,
): boolean {
  const namesPoint = target.point.kind !== 'end' && target.point.kind !== 'immediate';
  const isAbsent =
    kind === 'unreachable' ||
    kind === 'ambiguous' ||
    kind === 'no-backup' ||
    kind === 'wrong-backup';
  return isAbsent && (namesPoint || backupId !== undefined);
}

/** Chooses between a miss on the living timeline and the outcome on one that the cluster has left. */
export function chooseLeftTimeline(
  point: RecoveryPoint,
  living: number,
  onLiving: Miss,
  onLeft: Outcome,
): Outcome {
  if (onLeft.kind !== 'reached') return onLiving;
  const { route } = onLeft;

  // For a time, it must be the branch that was written to last before it.
  const lastOnLiving = onLiving.kind === 'unreachable' ? onLiving.replay.lastCommit : null;
  if (point.kind === 'time' && lastOnLiving && lastCommitTime(route) < lastOnLiving.time) {
    return onLiving;
  }
  return reached(
    route,
    `${describePoint(point)} is reached on timeline ${route.history.timeline}, which the cluster has left: it went on in timeline ${living}`,
  );
}

/**
 * Chooses between a route from a backup with damaged pages and the outcome from those without.
 * Replay onto a sound page gives a sound page, so the clean one wins if it ends at the same record.
 */
export function chooseUndamaged(damaged: Route, clean: Outcome): Route {
  if (clean.kind !== 'reached') return damaged;
  const { chain, replay, point, warnings } = clean.route;
  if (replay.last!.lsn !== damaged.replay.last!.lsn) return damaged;

  const tip = damaged.chain[0]!;
  const passed = `passing over ${nameOf(tip)} for an older backup and more WAL: it has ${tip.content.damage!.count} damaged page(s). --from-backup ${tip.id} takes it all the same`;
  const all = new Set([...damaged.warnings, ...warnings, passed]);
  return { ...damaged, chain, replay, point, warnings: [...all] };
}
