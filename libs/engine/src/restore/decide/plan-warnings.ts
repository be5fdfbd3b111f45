import { stat } from 'node:fs/promises';

import { describeDamage } from '#catalog/page-damage';
import { ifExists } from '#common/files';

import type { Operation } from '../../operation.js';
import { lostHistoryError } from '../../wal/wal-inventory.js';
import { describeDivergence } from '../observe/divergence.js';
import {
  formerPrimaryWarning,
  guessedStandbyWarning,
  laterTimelineWarning,
  youngerBranchWarning,
} from './branch-warnings.js';
import { lastCommitTime } from './route/choose-route.js';
import type { ConfigHome } from './config-home.js';
import { foreignWalWarning } from './foreign-wal.js';
import { isWorthKeeping, type OwnWal } from './own-wal.js';
import type { Site } from './site.js';
import type { TimelineQuestion, Way } from './route/find-route.js';

/** What a plan has found where the restore is to go. */
interface Findings extends Site {
  readonly own: OwnWal;
  readonly config: ConfigHome;
}

/** All that a person should know before a plan is carried out. */
export async function planWarnings(
  op: Operation,
  question: TimelineQuestion,
  way: Way,
  { destination, decision, own, config }: Findings,
): Promise<string[]> {
  const { catalog, inventory } = question;
  const { divergence } = own;
  return [
    ...catalog.unreadable.map((id) => `the record of backup ${id} cannot be read`),
    ...(await otherBranchWarnings(op, question, way)),
    divergence && isWorthKeeping(divergence)
      ? describeDivergence(divergence, divergence.asideFolder, divergence.isFollowed)
      : undefined,
    ...destination.warnings,
    ...inventory
      .lostHistories(catalog)
      .filter(({ timeline }) => timeline > way.history.timeline)
      .map((lost) => `A LATER TIMELINE EXISTS: ${lostHistoryError(lost).message}`),
    await missingArchiveWarning(op),
    foreignWalWarning(decision, own),
    ...way.warnings,
    config.warning,
    ...describeDamage(way.chain[0]!.content.damage).map((line) => `the backup has an ${line}`),
  ].filter((warning) => warning !== undefined);
}

/** Names the branches that the person may have meant, and that this way does not follow. */
async function otherBranchWarnings(
  op: Operation,
  { request, inventory, living, ofDestination }: TimelineQuestion,
  way: Way,
): Promise<Array<string | undefined>> {
  const { history, replay, point } = way;
  if (request.target.timeline !== undefined) {
    return [await laterTimelineWarning(op, inventory, history)];
  }

  // A target from before a fork of the living history is in no doubt about the branch.
  const isInLivingPast = living.history.ancestors.some(
    ({ timeline, until }) => timeline === history.timeline && replay.last!.lsn < until,
  );
  const followed = isInLivingPast ? living.history : history;
  return [
    await laterTimelineWarning(op, inventory, followed, living.undoneUpTo),
    request.standby ? guessedStandbyWarning(living, history) : undefined,
    point.kind === 'end'
      ? await youngerBranchWarning(op, inventory, history, lastCommitTime(way))
      : undefined,
    history.timeline === living.history.timeline
      ? await formerPrimaryWarning(op, inventory, history, ofDestination)
      : undefined,
  ];
}

async function missingArchiveWarning({
  arclogPath,
  unreadArclog,
}: Operation): Promise<string | undefined> {
  if (unreadArclog) return unreadArclog.warning;
  if (arclogPath === undefined || (await ifExists(stat(arclogPath)))) return undefined;
  return `ARCLOG_PATH, "${arclogPath}", does not exist: WAL that was only there is not replayed`;
}
