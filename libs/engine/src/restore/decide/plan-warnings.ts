import { stat } from 'node:fs/promises';

import { journalDamageWarning } from '#catalog/journal';
import { describeDamage } from '#catalog/page-damage';
import { ifExists } from '#common/files';
import type { History } from '#postgres/wal/timeline';

import type { Operation } from '../../operation.js';
import { archiveDirectoryOf } from '../../wal/archive-directory.js';
import { lostHistoryError } from '../../wal/wal-inventory.js';
import { describeDivergence } from '../observe/divergence.js';
import {
  formerPrimaryWarning,
  guessedStandbyWarning,
  laterTimelineWarning,
  youngerBranchWarning,
} from './branch-warnings.js';
import type { ConfigHome } from './config-home.js';
import { foreignWalWarning } from './foreign-wal.js';
import { isWorthKeeping, type OwnWal } from './own-wal.js';
import { repeatedNameWarning } from './repeated-name.js';
import type { Site } from './site.js';
import { lastCommitTime, type Route, type RouteQuestion } from './route/route.js';

/** What a plan has found where the restore is to go. */
interface Findings extends Site {
  readonly own: OwnWal;
  readonly config: ConfigHome;
}

/** All that a person should know before a plan is carried out. */
export async function planWarnings(
  op: Operation,
  question: RouteQuestion,
  route: Route,
  { destination, decision, own, config }: Findings,
): Promise<string[]> {
  const { catalog, inventory } = question;
  const { divergence } = own;
  return [
    ...catalog.unreadable.map((id) => `the record of backup ${id} cannot be read`),
    journalDamageWarning(catalog.journal),
    ...(await otherBranchWarnings(op, question, route)),
    divergence && isWorthKeeping(divergence)
      ? describeDivergence(divergence, divergence.asideFolder, divergence.isFollowed)
      : undefined,
    ...destination.warnings,
    ...inventory
      .lostHistories(catalog)
      .filter(({ timeline }) => timeline > route.history.timeline)
      .map((lost) => `A LATER TIMELINE EXISTS: ${lostHistoryError(lost).message}`),
    await missingArchiveWarning(op),
    await archiveDirectoryOf(op)?.warning(),
    foreignWalWarning(decision, own),
    ...route.warnings,
    await repeatedNameWarning(op, question, route, historyMeant(question, route)),
    config.warning,
    ...describeDamage(route.chain[0]!.content.damage).map((line) => `the backup has an ${line}`),
  ].filter((warning) => warning !== undefined);
}

/** A target from before a fork of the living history is in no doubt about the branch. */
function historyMeant({ request, living }: RouteQuestion, { history, replay }: Route): History {
  const isInLivingPast = living.history.ancestors.some(
    ({ timeline, until }) => timeline === history.timeline && replay.last!.lsn < until,
  );
  return isInLivingPast && request.target.timeline === undefined ? living.history : history;
}

/** Names the branches that the person may have meant, and that this route does not follow. */
async function otherBranchWarnings(
  op: Operation,
  question: RouteQuestion,
  route: Route,
): Promise<Array<string | undefined>> {
  const { request, inventory, living, ofDestination } = question;
  const { history, point } = route;
  if (request.target.timeline !== undefined) {
    return [await laterTimelineWarning(op, inventory, history)];
  }

  return [
    await laterTimelineWarning(op, inventory, historyMeant(question, route), living.undoneUpTo),
    request.standby ? guessedStandbyWarning(living, history) : undefined,
    // A standby that streams has no choice but its primary's branch.
    point.kind === 'end' && !request.standby?.primaryConninfo
      ? await youngerBranchWarning(op, inventory, history, lastCommitTime(route))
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
