import type { Catalog } from '#catalog/catalog';
import type { LivingHistory } from '#catalog/living-history';
import { timelineOfBackups } from '#catalog/restore-candidates';
import { PgmusterError, hasCode } from '#common/errors';
import { describePoint, type RecoveryPoint } from '#postgres/wal/recovery-target';
import { divergence, type History } from '#postgres/wal/timeline';
import { formatTimestamp } from '#postgres/wal/timestamp';
import { timelineOfName } from '#postgres/wal/wal-name';

import type { Operation } from '../../../operation.js';
import { followWal } from '../../../wal/follow-wal.js';
import { lostHistoryError, type WalInventory } from '../../../wal/wal-inventory.js';
import type { RestoreRequest } from '../../restore-request.js';
import { laterTimelineWarning, undoneBranchWarning } from '../branch-warnings.js';
import { findRouteAcrossClockJumps, lastCommitTime } from './choose-route.js';
import type { Route } from './search-backups.js';

export interface TimelineQuestion {
  readonly request: RestoreRequest;
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly living: LivingHistory;
  readonly ofDestination: number | undefined;
}

/** A timeline, and the route along it to the target. */
export interface Way extends Route {
  readonly history: History;
  /** Why it is that timeline. */
  readonly timelineReason: string;
}

/** Follows the living history unless the request names a timeline, or the target lies off it. */
export async function chooseWay(op: Operation, question: TimelineQuestion): Promise<Way> {
  const { request, catalog, inventory, living, ofDestination } = question;
  const { target, backupId, standby } = request;
  const ofNamedBackup =
    target.point.kind === 'immediate' ? catalog.get(backupId ?? null)?.wal?.timeline : undefined;
  const current = ofNamedBackup ?? ofDestination ?? timelineOfBackups(catalog, target.point) ?? 1;
  const along = (timeline: number | 'latest', reason: string): Promise<Way> =>
    wayAlong(op, question, historyOf(question, timeline, current), reason);

  if (target.timeline !== undefined) {
    return along(target.timeline === 'current' ? current : target.timeline, 'it was asked for');
  }
  if (standby) {
    const isLatest =
      living.unexplained.length > 0 || living.tip >= Math.max(...inventory.histories.keys());
    return isLatest
      ? along('latest', 'a standby follows the latest')
      : along(living.tip, living.reason);
  }
  if (ofNamedBackup !== undefined) return along(ofNamedBackup, 'the backup is on it');

  const { timeline } = living.history;
  try {
    const way = await backThroughForks(op, question, await along(timeline, living.reason));
    const undone = await undoneBranchWarning(
      op,
      inventory,
      living,
      target.point,
      lastCommitTime(way),
    );
    return undone === undefined ? way : { ...way, warnings: [...way.warnings, undone] };
  } catch (error) {
    const isPoint = target.point.kind !== 'end' && target.point.kind !== 'immediate';
    const liesElsewhere = hasCode(
      error,
      'TARGET_UNREACHABLE',
      'TIMELINE_AMBIGUOUS',
      'NO_USABLE_BACKUP',
    );
    if (current === timeline) throw error;
    if (!liesElsewhere || !(isPoint || backupId !== undefined)) {
      throw withOtherTimeline(error, current);
    }

    // For a time, it must be the branch that was written to last before it.
    const way = await along(current, 'the target lies on it').catch(() => undefined);
    const since = target.point.kind === 'time' ? String(error.facts.lastCommit ?? '') : '';
    if (!way || formatTimestamp(lastCommitTime(way)) < since) throw error;

    const warning = `${describePoint(target.point)} is reached on timeline ${current}, which the cluster has left: it went on in timeline ${timeline}`;
    return { ...way, warnings: [...way.warnings, warning] };
  }
}

function withOtherTimeline(error: unknown, current: number): unknown {
  if (!hasCode(error, 'WAL_GAP', 'NO_USABLE_BACKUP', 'CHAIN_BROKEN')) return error;
  return error.amended({
    hint: `The cluster has left timeline ${current}; "--recovery-target-timeline current" restores that one, without what came later. ${error.hint}`,
  });
}

async function wayAlong(
  op: Operation,
  { request, catalog, inventory }: TimelineQuestion,
  history: History,
  timelineReason: string,
): Promise<Way> {
  const { backupId, target, standby } = request;
  const isBare = inventory.standInFor(history);
  const question = { catalog, inventory, history, point: target.point, backupId };
  const route = await findRouteAcrossClockJumps(op, question).catch(async (error: unknown) => {
    if (!hasCode(error, 'TARGET_UNREACHABLE')) throw error;
    const later = await laterTimelineWarning(op, inventory, history);
    const hint = later === undefined ? error.hint : `${later} ${error.hint}`;
    throw error.amended({ hint });
  });
  if (target.timeline === undefined || target.timeline === 'current') {
    await assertTimeIsOnTimeline(op, inventory, history, target.point, route);
  }

  const bare = `timeline ${history.timeline} has archived no WAL yet, so this ends where it began`;
  const warnings = [
    ...route.warnings,
    ...(isBare && !standby && route.point.kind === 'end' ? [bare] : []),
  ];
  return { ...route, warnings, history, timelineReason };
}

/**
 * A target from before a fork is recovered on the timeline that the cluster was on then. The server
 * would else write a history that runs backwards.
 */
async function backThroughForks(op: Operation, question: TimelineQuestion, way: Way): Promise<Way> {
  const { history, replay, point } = way;
  const then = history.ancestors.find(({ until }) => replay.last!.lsn < until);
  if (point.kind === 'end' || !then) return way;

  const index = history.ancestors.indexOf(then);
  const earlier = question.inventory.histories.get(then.timeline);
  const isSamePast = earlier?.ancestors.every(
    ({ until }, i) => until === history.ancestors[i]?.until,
  );
  if (!earlier || earlier.ancestors.length !== index || !isSamePast) return way;

  const timelineReason = `the cluster was on it then, and went on in timeline ${history.timeline}`;
  const isSameWal = timelineOfName(replay.segments.at(-1)!.name) <= then.timeline;
  if (isSameWal) return { ...way, history: earlier, timelineReason };
  return wayAlong(op, question, earlier, timelineReason).catch(() => way);
}

function historyOf(
  { catalog, inventory }: TimelineQuestion,
  wanted: number | 'latest',
  current: number,
): History {
  const { histories } = inventory;
  const timeline = wanted === 'latest' ? Math.max(current, ...histories.keys()) : wanted;

  // The server asks for each later history too, and stops at one that is damaged.
  const lost = inventory
    .lostHistories(catalog)
    .find(
      (entry) =>
        entry.timeline === timeline ||
        (entry.timeline > timeline && (entry.damaged || wanted === 'latest')),
    );
  if (lost) throw lostHistoryError(lost);

  const history = histories.get(timeline);
  if (history) return history;
  if (catalog.backups.some(({ wal }) => wal?.timeline === timeline)) {
    return { timeline, ancestors: [] };
  }

  const known = [...histories.keys()].sort((a, b) => a - b).join(', ');
  throw new PgmusterError('TIMELINE_NOT_FOUND', `there is no history of timeline ${timeline}`, {
    facts: { timeline, known },
    hint: `Choose a known timeline as the recovery target: ${known}.`,
  });
}

/**
 * A time can lie in a stretch that an earlier restore abandoned. The current timeline then gives
 * the state at its fork, which looks right and lacks what was committed in between.
 */
async function assertTimeIsOnTimeline(
  op: Operation,
  { files, histories }: WalInventory,
  chosen: History,
  point: RecoveryPoint,
  route: Route,
): Promise<void> {
  const { replay, chain } = route;
  const fork = chosen.ancestors.at(-1)?.until;
  const { lastCommit } = replay;
  if (point.kind !== 'time' || fork === undefined) return;
  if (chain[0]!.wal.timeline === chosen.timeline || (lastCommit && lastCommit.lsn >= fork)) return;

  const earlier = [...histories.values()].filter(({ timeline }) => timeline < chosen.timeline);
  for (const history of earlier.sort((a, b) => b.timeline - a.timeline)) {
    const from = divergence(history, chosen);
    const other = (await followWal(op, { files, history, from, point, until: null })).lastCommit;
    if (!other || other.time <= lastCommitTime(route)) continue;

    throw new PgmusterError(
      'TIMELINE_AMBIGUOUS',
      `timeline ${history.timeline} has commits before ${describePoint(point)} that the current timeline, ${chosen.timeline}, lacks`,
      {
        facts: {
          timeline: chosen.timeline,
          otherTimeline: history.timeline,
          lastCommitThere: formatTimestamp(other.time),
        },
        hint: `An earlier restore left them behind. Give ${history.timeline} as the target timeline to have them, or ${chosen.timeline} to do without.`,
      },
    );
  }
}
