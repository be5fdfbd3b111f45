import type { DataBackup } from '#catalog/backup-record';
import { oldestEndingAt, timelineOfBackups } from '#catalog/restore-candidates';
import { describePoint } from '#postgres/wal/recovery-target';
import type { History } from '#postgres/wal/timeline';
import { timelineOfName } from '#postgres/wal/wal-name';

import type { Operation } from '../../../operation.js';
import { undoneBranchWarning } from '../branch-warnings.js';
import { chooseLeftTimeline, chooseUndamaged, mayLieElsewhere } from './choose-route.js';
import { refusalFor, withLeftTimeline } from './refusal.js';
import {
  lastCommitTime,
  reached,
  type Miss,
  type Outcome,
  type Route,
  type RouteQuestion,
} from './route.js';
import { searchBackups } from './search-backups.js';
import { searchTimeline } from './search-timeline.js';

/** A timeline to search, and why. */
interface Wanted {
  readonly timeline: number | 'latest';
  readonly reason: string;
}

/**
 * Finds the route to a restore's target, or throws the reason why there is none. It follows the
 * living history unless the request settles the timeline, or the target lies off that history.
 */
export async function findRoute(op: Operation, question: RouteQuestion): Promise<Route> {
  const { request } = question;
  const settled = settledTimeline(question);
  const outcome = await (settled ? search(op, question, settled) : searchLiving(op, question));
  if (outcome.kind === 'reached') return avoidingDamage(op, question, outcome.route);

  const toBackupsEnd = await routeToOldestEnd(op, question, outcome);
  if (toBackupsEnd) return toBackupsEnd;

  const error = await refusalFor(op, question, outcome);
  const current = currentTimeline(question);
  const isUnsearched =
    !settled && current !== question.living.history.timeline && !mayLieElsewhere(outcome, request);
  throw isUnsearched ? withLeftTimeline(error, current) : error;
}

/** Searches again, from the backups without known damaged pages, if the route's backup has some. */
async function avoidingDamage(
  op: Operation,
  question: RouteQuestion,
  route: Route,
): Promise<Route> {
  const { request, catalog, inventory, startFrom } = question;
  const { point } = request.target;
  const isDamaged = ({ content }: DataBackup): boolean => content.damage !== null;
  const isTied = (request.backupId ?? startFrom) !== undefined || point.kind === 'immediate';
  if (isTied || !isDamaged(route.chain[0]!)) return route;

  const clean = await searchBackups(op, {
    catalog,
    inventory,
    history: route.history,
    timelineReason: route.timelineReason,
    // From an older backup, a name may lead to an earlier restore point.
    point: point.kind === 'name' ? { kind: 'lsn', lsn: route.replay.last!.lsn } : point,
    backupId: undefined,
    passOver: isDamaged,
    seenWhole: question.seenWhole,
  });
  return chooseUndamaged(route, clean);
}

/** A time that cannot be reached may name the second in which the oldest backup ended. */
async function routeToOldestEnd(
  op: Operation,
  question: RouteQuestion,
  miss: Miss,
): Promise<Route | undefined> {
  const { request, catalog, startFrom } = question;
  const { point } = request.target;
  if (!('history' in miss) || miss.kind === 'ambiguous') return undefined;
  const oldest = oldestEndingAt(catalog, miss.history, point);
  if (!oldest || (request.backupId ?? startFrom ?? oldest.id) !== oldest.id) return undefined;

  const target = { ...request.target, point: { kind: 'immediate' } } as const;
  const route = await findRoute(op, {
    ...question,
    request: { ...request, target, backupId: oldest.id },
  });
  const notice = `${describePoint(point)} is the second in which the oldest backup, ${oldest.id}, ended; recovering to the end of that backup`;
  return reached(route, notice).route;
}

/** The timeline that the request leaves no choice about, if there is one. */
function settledTimeline(question: RouteQuestion): Wanted | undefined {
  const { request, inventory, living } = question;
  const asked = request.target.timeline;
  if (asked !== undefined) {
    const timeline = asked === 'current' ? currentTimeline(question) : asked;
    return { timeline, reason: 'it was asked for' };
  }
  if (request.standby) {
    const isLatest =
      living.unexplained.length > 0 || living.tip >= Math.max(...inventory.histories.keys());
    return isLatest
      ? { timeline: 'latest', reason: 'a standby follows the latest' }
      : { timeline: living.tip, reason: living.reason };
  }
  const timeline = timelineOfTargetBackup(question);
  return timeline === undefined ? undefined : { timeline, reason: 'the backup is on it' };
}

/** What "--recovery-target-timeline current" means. */
function currentTimeline(question: RouteQuestion): number {
  const { request, catalog, ofDestination } = question;
  return (
    timelineOfTargetBackup(question) ??
    ofDestination ??
    timelineOfBackups(catalog, request.target.point) ??
    1
  );
}

/** Set when the target is the end of a backup that the request names. */
function timelineOfTargetBackup({ request, catalog }: RouteQuestion): number | undefined {
  if (request.target.point.kind !== 'immediate') return undefined;
  return catalog.get(request.backupId ?? null)?.wal?.timeline;
}

async function searchLiving(op: Operation, question: RouteQuestion): Promise<Outcome> {
  const { request, inventory, living } = question;
  const { point } = request.target;
  const { timeline } = living.history;

  const onLiving = await search(op, question, { timeline, reason: living.reason });
  if (onLiving.kind === 'reached') {
    const route = await backThroughForks(op, question, onLiving.route);
    const undone = await undoneBranchWarning(op, inventory, living, point, lastCommitTime(route));
    return undone === undefined ? reached(route) : reached(route, undone);
  }

  const current = currentTimeline(question);
  if (current === timeline || !mayLieElsewhere(onLiving, request)) return onLiving;
  const onLeft = await search(op, question, { timeline: current, reason: 'the target lies on it' });
  return chooseLeftTimeline(point, timeline, onLiving, onLeft);
}

async function search(op: Operation, question: RouteQuestion, wanted: Wanted): Promise<Outcome> {
  const history = historyOf(question, wanted.timeline);
  return 'kind' in history ? history : searchTimeline(op, question, history, wanted.reason);
}

/**
 * A target from before a fork is recovered on the timeline that the cluster was on then. The server
 * would else write a history that runs backwards.
 */
async function backThroughForks(
  op: Operation,
  question: RouteQuestion,
  route: Route,
): Promise<Route> {
  const { history, replay, point } = route;
  const then = history.ancestors.find(({ until }) => replay.last!.lsn < until);
  if (point.kind === 'end' || !then) return route;

  const index = history.ancestors.indexOf(then);
  const earlier = question.inventory.histories.get(then.timeline);
  const isSamePast = earlier?.ancestors.every(
    ({ until }, i) => until === history.ancestors[i]?.until,
  );
  if (!earlier || earlier.ancestors.length !== index || !isSamePast) return route;

  const timelineReason = `the cluster was on it then, and went on in timeline ${history.timeline}`;
  const isSameWal = timelineOfName(replay.segments.at(-1)!.name) <= then.timeline;
  if (isSameWal) return { ...route, history: earlier, timelineReason };

  // The parent's own copy of the segment with the fork may never have been archived.
  const onEarlier = await searchTimeline(op, question, earlier, timelineReason);
  return onEarlier.kind === 'reached' ? onEarlier.route : route;
}

function historyOf(question: RouteQuestion, wanted: Wanted['timeline']): History | Miss {
  const { catalog, inventory } = question;
  const { histories } = inventory;
  const timeline =
    wanted === 'latest' ? Math.max(currentTimeline(question), ...histories.keys()) : wanted;

  // The server asks for each later history too, and stops at one that is damaged.
  const lost = inventory
    .lostHistories(catalog)
    .find(
      (entry) =>
        entry.timeline === timeline ||
        (entry.timeline > timeline && (entry.damaged || wanted === 'latest')),
    );
  if (lost) return { kind: 'lost-history', lost };

  const history = histories.get(timeline);
  if (history) return history;
  const isBackedUp = catalog.backups.some(({ wal }) => wal?.timeline === timeline);
  return isBackedUp ? { timeline, ancestors: [] } : { kind: 'unknown-timeline', timeline };
}
