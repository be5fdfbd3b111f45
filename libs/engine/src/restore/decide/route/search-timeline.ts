import { hasContent, type DataBackup } from '#catalog/backup-record';
import { CLOCK_SLACK, presentFor } from '#catalog/restore-candidates';
import { hasCode } from '#common/errors';
import { divergence, type History } from '#postgres/wal/timeline';
import type { Timestamp } from '#postgres/wal/timestamp';

import type { Operation } from '../../../operation.js';
import { followWal } from '../../../wal/follow-wal.js';
import { chooseAcrossClockJump } from './choose-route.js';
import {
  lastCommitTime,
  reached,
  type Miss,
  type Outcome,
  type Route,
  type RouteQuestion,
} from './route.js';
import { searchBackups, type Search } from './search-backups.js';

/** Searches for a route to the target along one history. */
export async function searchTimeline(
  op: Operation,
  { request, catalog, inventory, startFrom, seenWhole }: RouteQuestion,
  history: History,
  timelineReason: string,
): Promise<Outcome> {
  const { target, standby, backupId = startFrom } = request;
  const search = {
    catalog,
    inventory,
    history,
    timelineReason,
    point: target.point,
    backupId,
    seenWhole,
  };
  try {
    // A person who names a backup has chosen the side of a clock jump.
    const outcome =
      request.backupId === undefined
        ? await searchAcrossClockJumps(op, search)
        : await searchBackups(op, search);
    if (outcome.kind !== 'reached') return outcome;
    const { route } = outcome;

    const isNamed = target.timeline !== undefined && target.timeline !== 'current';
    const ambiguity = isNamed ? undefined : await findAbandonedCommits(op, search, route);
    if (ambiguity) return ambiguity;

    if (standby || route.point.kind !== 'end' || !inventory.standInFor(history)) return outcome;
    return reached(
      route,
      `timeline ${history.timeline} has archived no WAL yet, so this ends where it began`,
    );
  } catch (error) {
    if (!hasCode(error, 'CORRUPT_DATA')) throw error;
    return { kind: 'rotten', damage: error };
  }
}

/** Searches a second time, from the backups before it, if the clock has gone back. */
async function searchAcrossClockJumps(op: Operation, search: Search): Promise<Outcome> {
  const { catalog, point } = search;
  const newest = await searchBackups(op, search);
  if (point.kind !== 'time') return newest;

  const now = presentFor(point, Date.now());
  const isAfterJump = (backup: DataBackup): boolean =>
    backup.startedAt < catalog.order.latestStart(backup, now) - CLOCK_SLACK;
  const isInDoubt =
    newest.kind === 'reached'
      ? isAfterJump(newest.route.chain[0]!)
      : newest.kind === 'unreachable' && catalog.backups.filter(hasContent).some(isAfterJump);
  if (!isInDoubt) return newest;

  const beforeJump = await searchBackups(op, { ...search, passOver: isAfterJump });
  return chooseAcrossClockJump(point, newest, beforeJump);
}

/**
 * A time can lie in a stretch that an earlier restore abandoned. The current timeline then gives
 * the state at its fork, which looks right and lacks what was committed in between.
 */
async function findAbandonedCommits(
  op: Operation,
  { inventory: { files, histories }, history: chosen, point }: Search,
  route: Route,
): Promise<Miss | undefined> {
  const { lastCommit } = route.replay;
  const fork = chosen.ancestors.at(-1)?.until;
  if (point.kind !== 'time' || fork === undefined) return undefined;
  if (route.chain[0]!.wal.timeline === chosen.timeline) return undefined;
  if (lastCommit && lastCommit.lsn >= fork) return undefined;

  // After an undo, the timeline that was in use at that time need not be the highest.
  let other: { timeline: number; lastCommit: Timestamp } | undefined;
  const earlier = [...histories.values()].filter(({ timeline }) => timeline < chosen.timeline);
  for (const history of earlier.sort((a, b) => b.timeline - a.timeline)) {
    const from = divergence(history, chosen);
    const there = (await followWal(op, { files, history, from, point, until: null })).lastCommit;
    if (there && there.time > (other?.lastCommit ?? lastCommitTime(route))) {
      other = { timeline: history.timeline, lastCommit: there.time };
    }
  }
  return other && { kind: 'ambiguous', history: chosen, other };
}
