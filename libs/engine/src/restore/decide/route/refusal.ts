import { hasContent, holdsData } from '#catalog/backup-record';
import { brokenChain, noBackupFor } from '#catalog/restore-candidates';
import { PgmusterError, hasCode } from '#common/errors';
import { formatLocalTime } from '#common/time';
import { formatDuration } from '#common/units';
import { describePoint, type RecoveryPoint } from '#postgres/wal/recovery-target';
import type { History } from '#postgres/wal/timeline';
import { formatTimestamp, toMilliseconds } from '#postgres/wal/timestamp';

import type { Operation } from '../../../operation.js';
import { gapError, reachOf, withNearestPoints } from '../../../wal/continuity.js';
import type { WalReplay } from '../../../wal/follow-wal.js';
import { lostHistoryError } from '../../../wal/wal-inventory.js';
import { laterTimelineWarning } from '../branch-warnings.js';
import type { Miss, RouteQuestion } from './route.js';

/** The codes that `refusalFor` gives. */
const REFUSALS = [
  'TARGET_UNREACHABLE',
  'WAL_GAP',
  'CORRUPT_DATA',
  'NO_USABLE_BACKUP',
  'CHAIN_BROKEN',
  'TIMELINE_AMBIGUOUS',
  'TIMELINE_NOT_FOUND',
] as const;

/** The error that tells a person why there is no route, and what to do about it. */
export async function refusalFor(
  op: Operation,
  { request, catalog, inventory }: RouteQuestion,
  miss: Miss,
): Promise<PgmusterError> {
  const { point } = request.target;
  switch (miss.kind) {
    case 'unreachable': {
      const error = unreachable(point, miss.history, miss.replay);
      const later = await laterTimelineWarning(op, inventory, miss.history);
      return later === undefined ? error : error.amended({ hint: `${later} ${error.hint}` });
    }
    case 'gap':
      return gapError(op, { catalog, inventory, history: miss.history }, miss.replay);
    case 'rotten':
      if (!miss.scan) return miss.damage;
      return withNearestPoints(op, { catalog, inventory }, miss.scan, miss.damage);
    case 'no-backup':
      return noBackupFor(catalog, miss.history, point, op.repository.hasGenerations);
    case 'wrong-backup': {
      const { backupId, history } = miss;
      const backup = catalog.get(backupId);
      const reason = !backup
        ? 'there is no such backup'
        : hasContent(backup) && holdsData(backup)
          ? `it does not lead to ${describePoint(point)} on timeline ${history.timeline}`
          : 'it is not a complete full or incremental backup';
      return new PgmusterError('NO_USABLE_BACKUP', `cannot restore from ${backupId}: ${reason}`, {
        facts: { backup: backupId, status: backup?.status },
        hint: 'Name another backup, or none to have the best one chosen.',
      });
    }
    case 'broken-chain':
      return brokenChain(catalog, miss.tip);
    case 'ambiguous': {
      const { history, other } = miss;
      return new PgmusterError(
        'TIMELINE_AMBIGUOUS',
        `timeline ${other.timeline} has commits before ${describePoint(point)} that the current timeline, ${history.timeline}, lacks`,
        {
          facts: {
            timeline: history.timeline,
            otherTimeline: other.timeline,
            lastCommitThere: formatTimestamp(other.lastCommit),
          },
          hint: `An earlier restore left them behind. Give --recovery-target-timeline ${other.timeline} to have them, or ${history.timeline} to do without.`,
        },
      );
    }
    case 'lost-history':
      return lostHistoryError(miss.lost);
    case 'unknown-timeline': {
      const { timeline } = miss;
      const known = [...inventory.histories.keys()].sort((a, b) => a - b).join(', ');
      return new PgmusterError(
        'TIMELINE_NOT_FOUND',
        `there is no history of timeline ${timeline}`,
        {
          facts: { timeline, known },
          hint: `Choose a known timeline as the recovery target: ${known}.`,
        },
      );
    }
  }
}

/** The result of a second plan, or undefined if it has no route. An outage is still thrown. */
export async function unlessNoRoute<Plan>(planning: Promise<Plan>): Promise<Plan | undefined> {
  try {
    return await planning;
  } catch (error) {
    if (hasCode(error, ...REFUSALS)) return undefined;
    throw error;
  }
}

/** Where the living history cannot be restored, the timeline that the cluster has left may be. */
export function withLeftTimeline(error: PgmusterError, left: number): PgmusterError {
  if (!['WAL_GAP', 'NO_USABLE_BACKUP', 'CHAIN_BROKEN'].includes(error.code)) return error;
  return error.amended({
    hint: `The cluster has left timeline ${left}; "--recovery-target-timeline current" restores that one, without what came later. ${error.hint}`,
  });
}

function unreachable(point: RecoveryPoint, history: History, replay: WalReplay): PgmusterError {
  const facts = { timeline: history.timeline, ...reachOf(replay) };
  const ahead = point.kind === 'time' ? toMilliseconds(point.time) - Date.now() : 0;
  if (ahead > 0) {
    const message = `${describePoint(point)} is ${formatDuration(ahead)} in the future`;
    return new PgmusterError('TARGET_UNREACHABLE', message, {
      facts,
      hint: `Check its date and its time zone. A time without an offset is read in this host's zone, where it is now ${formatLocalTime(Date.now())}.`,
    });
  }

  const message =
    point.kind === 'time'
      ? `no transaction in the available WAL ends after ${describePoint(point)}, so recovery would never reach it`
      : `the available WAL does not hold ${describePoint(point)}`;

  return new PgmusterError('TARGET_UNREACHABLE', message, {
    facts,
    hint: `Leave the target out to recover all that there is. If the server still runs, an archive backup brings in its latest WAL.${point.kind === 'xid' || point.kind === 'name' ? ' What came before the oldest backup cannot be reached; "pgmuster events" lists what can.' : ''}`,
  });
}
