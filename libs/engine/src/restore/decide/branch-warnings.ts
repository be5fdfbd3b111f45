import type { LivingHistory } from '#catalog/living-history';
import { SECOND } from '#common/units';
import { formatLsn, type Lsn } from '#postgres/wal/lsn';
import type { RecoveryPoint } from '#postgres/wal/recovery-target';
import { divergence, type History } from '#postgres/wal/timeline';
import { formatTimestamp, toMilliseconds, type Timestamp } from '#postgres/wal/timestamp';

import { lastCommitOn } from '../../history/find-living.js';
import type { Operation } from '../../operation.js';
import { followWal } from '../../wal/follow-wal.js';
import type { WalInventory } from '../../wal/wal-inventory.js';
import { writtenAt } from '../../wal/wal-source.js';

/** Each costs some reading, and the latest are the likeliest. */
const MAX_NAMED = 3;

/** Of several branches, a warning names the one with the latest commit, which need not be the highest. */
interface LatestCommit {
  readonly timeline: number;
  readonly time: Timestamp;
}

/** Names the timelines after `chosen` that it does not lead to, with each branch's last commit. */
export async function laterTimelineWarning(
  op: Operation,
  inventory: WalInventory,
  chosen: History,
  passedOverUpTo = 0,
): Promise<string | undefined> {
  const later = [...inventory.histories.values()]
    .filter(
      ({ timeline, ancestors }) =>
        timeline > Math.max(chosen.timeline, passedOverUpTo) && ancestors.length > 0,
    )
    .sort((a, b) => b.timeline - a.timeline)
    .slice(0, MAX_NAMED);
  if (later.length === 0) return undefined;

  const branches: string[] = [];
  for (const { timeline, ancestors } of later) {
    const fork = ancestors.at(-1)!;
    const last = await describeLastCommit(op, inventory, timeline, fork.until);
    branches.push(
      `timeline ${timeline} forked from ${fork.timeline} at ${formatLsn(fork.until)} (${last})`,
    );
  }

  const parted = later.map((other) => divergence(other, chosen)).reduce((a, b) => (a < b ? a : b));
  const own = await describeLastCommit(op, inventory, chosen.timeline, parted);
  return (
    `A LATER TIMELINE EXISTS: this restore follows timeline ${chosen.timeline} (${own}), but ${branches.join(', and ')}. ` +
    `If the cluster went on there, restore with --recovery-target-timeline ${later[0]!.timeline}.`
  );
}

/** A standby follows the latest timeline unless that is known not to be the cluster's, so it may follow a clone. */
export function guessedStandbyWarning(living: LivingHistory, chosen: History): string | undefined {
  if (!living.unexplained.includes(chosen.timeline)) return undefined;
  return (
    `THE STANDBY MAY FOLLOW A CLONE: it follows timeline ${chosen.timeline}, the latest, but nothing says that the cluster has left timeline ${living.tip}. ` +
    `If the primary is still there, restore with --recovery-target-timeline ${living.tip}.`
  );
}

/** Says so when the destination has commits that the living history lacks, as a former primary may. */
export async function formerPrimaryWarning(
  op: Operation,
  inventory: WalInventory,
  living: History,
  ofDestination: number | undefined,
): Promise<string | undefined> {
  const own = inventory.histories.get(ofDestination ?? living.timeline);
  if (!own || own.timeline === living.timeline) return undefined;

  const from = divergence(own, living);
  if (!(await lastCommitOn(op.repository, inventory, own.timeline, from))) return undefined;
  return (
    `the destination is on timeline ${own.timeline} (${await describeLastCommit(op, inventory, own.timeline, from)}), but the cluster left that at ${formatLsn(from)} for timeline ${living.timeline}. ` +
    `Its later commits are not replayed, and their WAL is kept; --recovery-target-timeline ${own.timeline} has them.`
  );
}

/**
 * Says so when a branch that the cluster is thought to have left has a later commit than the one
 * that is restored. The cluster may have gone back to it unseen.
 */
export async function youngerBranchWarning(
  { repository }: Operation,
  inventory: WalInventory,
  chosen: History,
  lastCommit: Timestamp,
): Promise<string | undefined> {
  const earlier = [...inventory.histories.values()]
    .filter(({ timeline }) => timeline < chosen.timeline)
    .sort((a, b) => b.timeline - a.timeline);

  let latest: LatestCommit | undefined;
  for (const other of earlier.slice(0, 2 * MAX_NAMED)) {
    if (!(await mayHaveCommitsAfter(repository, inventory, other, lastCommit))) continue;

    const last = await lastCommitOn(
      repository,
      inventory,
      other.timeline,
      divergence(other, chosen),
    );
    if (last !== null && last !== 'long ago' && last.time > (latest?.time ?? lastCommit)) {
      latest = { timeline: other.timeline, time: last.time };
    }
  }
  if (!latest) return undefined;
  return (
    `AN EARLIER TIMELINE HAS LATER COMMITS: this restore follows timeline ${chosen.timeline} (last commit ${formatTimestamp(lastCommit)}), but timeline ${latest.timeline} has one of ${formatTimestamp(latest.time)}. ` +
    `If the cluster went on there, restore with --recovery-target-timeline ${latest.timeline}.`
  );
}

/**
 * Says so when, at the time of the target, commits went to a later timeline that the cluster has
 * left since, as by an undo. The rows that people saw then are that timeline's.
 */
export async function undoneBranchWarning(
  op: Operation,
  inventory: WalInventory,
  living: LivingHistory,
  point: RecoveryPoint,
  lastCommit: Timestamp,
): Promise<string | undefined> {
  if (point.kind !== 'time') return undefined;

  let latest: LatestCommit | undefined;
  for (const history of living.left) {
    if (!(await mayHaveCommitsAfter(op.repository, inventory, history, lastCommit))) continue;

    const from = history.ancestors.at(-1)!.until;
    const replay = await followWal(op, {
      files: inventory.files,
      history,
      from,
      point,
      until: null,
    });
    if (replay.lastCommit && replay.lastCommit.time > (latest?.time ?? lastCommit)) {
      latest = { timeline: history.timeline, time: replay.lastCommit.time };
    }
  }
  if (!latest) return undefined;
  return (
    `ANOTHER TIMELINE WAS IN USE AT THAT TIME: this restore has the commits up to ${formatTimestamp(lastCommit)}, but timeline ${latest.timeline}, which the cluster has left, has one of ${formatTimestamp(latest.time)}. ` +
    `For the rows that it had then, restore with --recovery-target-timeline ${latest.timeline}.`
  );
}

/** By when its last segment was written, which costs no reading of WAL. */
async function mayHaveCommitsAfter(
  repository: Operation['repository'],
  inventory: WalInventory,
  { timeline }: History,
  time: Timestamp,
): Promise<boolean> {
  const segment = inventory.segmentsOf(timeline).at(-1);
  if (!segment) return false;
  return ((await writtenAt(repository, segment)) ?? Infinity) >= toMilliseconds(time) - SECOND;
}

async function describeLastCommit(
  { repository }: Operation,
  inventory: WalInventory,
  timeline: number,
  from: Lsn,
): Promise<string> {
  const last = await lastCommitOn(repository, inventory, timeline, from);
  if (last === null) return 'no commit since the fork';
  return last === 'long ago'
    ? 'no commit near its end'
    : `last commit ${formatTimestamp(last.time)}`;
}
