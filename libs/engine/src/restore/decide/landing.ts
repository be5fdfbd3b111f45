import { formatLsn } from '#postgres/wal/lsn';
import type { RecoveryAction, RecoveryPoint } from '#postgres/wal/recovery-target';
import { formatTimestamp } from '#postgres/wal/timestamp';

import type { PlannedLanding } from '../../restore-marker.js';
import type { RestorePlan } from './plan.js';

/** The target as the server is told it. */
export function serverTarget({ point, request, replay }: RestorePlan): {
  point: RecoveryPoint;
  action: RecoveryAction | undefined;
} {
  if (point.kind !== 'end') {
    return { point, action: request.pause ? 'pause' : request.target.action };
  }

  // A server pauses only at a target, so the last record becomes one.
  const last = { kind: 'lsn', lsn: replay.last!.lsn, inclusive: true } as const;
  if (request.pause) return { point: last, action: 'pause' };
  // The original goes on archiving, and WAL that no plan has seen may write into its tablespaces.
  const isBounded = request.copyPort !== undefined && !request.standby;
  return isBounded ? { point: last, action: 'promote' } : { point, action: request.target.action };
}

/** Where a server that follows the plan will say that its recovery ended. */
export function plannedLanding(plan: RestorePlan): PlannedLanding {
  const { replay, history, inventory, chain, stopsEarlyAt } = plan;
  const { point } = serverTarget(plan);
  const last = replay.last!;
  const stopsBefore = point.kind === 'time' || ('inclusive' in point && point.inclusive === false);

  // A standby's backup is consistent at a point that only its control file has.
  const from =
    point.kind === 'immediate'
      ? chain[0]!.wal.start
      : stopsBefore
        ? (stopsEarlyAt ?? replay.previous?.end ?? chain[0]!.wal.start)
        : last.end;
  // The server does not note the time of a commit that it stops at for its LSN.
  const times = [replay.lastCommit?.time, stopsBefore ? undefined : last.time];
  const leavesCommitsOut = (stopsEarlyAt ?? last.lsn) < (replay.lastCommit?.lsn ?? 0n);
  const isOpen =
    point.kind === 'end' ||
    point.kind === 'immediate' ||
    replay.outcome !== 'target' ||
    leavesCommitsOut;

  return {
    timeline: history.timeline,
    known: Math.max(history.timeline, ...inventory.histories.keys()),
    from: formatLsn(from),
    to: point.kind === 'end' ? null : formatLsn(stopsBefore ? last.lsn : last.replayed),
    lastCommits: isOpen ? null : times.filter((time) => time !== undefined).map(formatTimestamp),
  };
}
