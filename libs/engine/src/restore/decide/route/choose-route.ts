import { hasContent, nameOf, type DataBackup } from '#catalog/backup-record';
import { CLOCK_SLACK, presentFor } from '#catalog/restore-candidates';
import { PgmusterError, hasCode } from '#common/errors';
import { describePoint } from '#postgres/wal/recovery-target';
import type { Timestamp } from '#postgres/wal/timestamp';

import type { Operation } from '../../../operation.js';
import { findRoute, type Route, type RouteQuestion } from './search-backups.js';

/**
 * Where the clock has gone back between two backups, a time comes twice in the WAL. The one that is
 * meant is the one with a commit just before it.
 */
export async function findRouteAcrossClockJumps(
  op: Operation,
  question: RouteQuestion,
): Promise<Route> {
  const { catalog, point, backupId } = question;
  if (point.kind !== 'time' || backupId !== undefined) return findRoute(op, question);

  const now = presentFor(point, Date.now());
  const followsLaterBackup = (backup: DataBackup): boolean =>
    backup.startedAt < catalog.order.latestStart(backup, now) - CLOCK_SLACK;
  const beforeJump = (): Promise<Route | undefined> =>
    findRoute(op, { ...question, passOver: followsLaterBackup }).catch((error: unknown) => {
      if (!(error instanceof PgmusterError)) throw error;
      return undefined;
    });

  let route: Route;
  try {
    route = await findRoute(op, question);
  } catch (error) {
    // While the clock is still behind, no commit since it went back is as late as the target.
    const hasJumped = catalog.backups.filter(hasContent).some(followsLaterBackup);
    const found = hasJumped && hasCode(error, 'TARGET_UNREACHABLE') && (await beforeJump());
    if (!found) throw error;
    const warning = `the clock has gone back since ${describePoint(point)}; check the plan's last commit`;
    return { ...found, warnings: [...found.warnings, warning] };
  }
  if (!followsLaterBackup(route.chain[0]!)) return route;

  const earlier = await beforeJump();
  if (earlier?.replay.last!.lsn === route.replay.last!.lsn) return route;

  const [chosen, other] =
    earlier && lastCommitTime(earlier) > lastCommitTime(route)
      ? [earlier, route]
      : [route, earlier];
  const warning =
    `the clock went back before ${nameOf(route.chain[0]!)}, so ${describePoint(point)} may come twice; check the plan's last commit` +
    (other ? `. --from-backup ${other.chain[0]!.id} gives the other` : '');
  return { ...chosen, warnings: [...chosen.warnings, warning] };
}

/** Of the last commit that a route replays; failing that, of its backup. */
export function lastCommitTime({ replay, chain }: Route): Timestamp {
  return replay.lastCommit?.time ?? BigInt(chain[0]!.content.checkpointAt) * 1000n;
}
