import { formatLsn } from '#postgres/lsn';
import type { RecoveryTarget } from '#postgres/recovery-target';

import type { Route } from './find-route.js';

/**
 * The server stops for a time only when it meets the next commit, so it replays all that leads up to
 * that commit. If that is the very DROP to be undone, the database's files are gone by then, or the
 * table is locked for as long as the recovery pauses. Right after the commit before, the rows are
 * the same, and neither has happened.
 */
export function withCleanStop(route: Route, { point, action = 'pause' }: RecoveryTarget): Route {
  const { journey, chain } = route;
  const { since, locks, drops } = journey.tail;
  const stopsBeforeCommit =
    point.kind === 'time' || (point.kind === 'xid' && point.inclusive === false);
  if (!stopsBeforeCommit || !(drops || (locks && action === 'pause'))) return route;

  const consistent = chain[0]!.wal.stop;
  const lsn = since !== null && since > consistent ? since : consistent;
  if (lsn > journey.last!.lsn) return route;

  const what = drops ? 'may drop a database or a tablespace' : 'locks a table';
  return {
    ...route,
    point: { kind: 'lsn', lsn, inclusive: false },
    journey: { ...journey, last: { lsn, end: lsn } },
    warnings: [
      ...route.warnings,
      `a transaction that is still open at the target ${what}; stopping before that, at ${formatLsn(lsn)}, which has the same rows`,
    ],
  };
}
