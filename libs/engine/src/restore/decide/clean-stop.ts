import { startOfDrop } from '#postgres/wal/database-drop';
import { formatLsn, type Lsn } from '#postgres/wal/lsn';
import type { RecoveryPoint, RecoveryTarget } from '#postgres/wal/recovery-target';

import type { Route } from './route/route.js';

/**
 * The server stops for a time only when it meets the next commit, so it replays all that leads up to
 * that commit. If that is the very DROP to be undone, the database's files are gone by then, or the
 * table is locked for as long as the recovery pauses. Right after the commit before, the rows are
 * the same, and neither has happened.
 */
export function withCleanStop(route: Route, { point, action = 'pause' }: RecoveryTarget): Route {
  const { replay, chain } = route;
  const { since, locks, drops } = replay.tail;
  const consistent = chain[0]!.wal.stop;

  // Other transactions may have committed since a DROP DATABASE began, and are given up for its files.
  const dropped = isBeforeTransaction(point) ? startOfDrop(replay.drops, point.xid) : undefined;
  if (dropped !== undefined && dropped >= consistent && dropped < (since ?? 0n)) {
    return stopEarly(
      route,
      dropped,
      `DROP DATABASE takes effect before its commit; stopping where it began, at ${formatLsn(dropped)}, without what others committed while it ran`,
    );
  }

  const stopsBeforeCommit = point.kind === 'time' || isBeforeTransaction(point);
  if (!stopsBeforeCommit || !(drops || (locks && action === 'pause'))) return route;

  const lsn = since !== null && since > consistent ? since : consistent;
  if (lsn > replay.last!.lsn) return route;

  const what = drops ? 'may drop a database or a tablespace' : 'locks a table';
  return stopEarly(
    route,
    lsn,
    `a transaction that is still open at the target ${what}; stopping before that, at ${formatLsn(lsn)}, which has the same rows`,
  );
}

export function isBeforeTransaction(
  point: RecoveryPoint,
): point is RecoveryPoint & { kind: 'xid'; inclusive: false } {
  return point.kind === 'xid' && point.inclusive === false;
}

function stopEarly(route: Route, lsn: Lsn, warning: string): Route {
  return {
    ...route,
    point: { kind: 'lsn', lsn, inclusive: false },
    stopsEarlyAt: lsn,
    warnings: [...route.warnings, warning],
  };
}
