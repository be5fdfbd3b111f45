import type { Catalog } from '#catalog/catalog';
import { timelineOfBackups } from '#catalog/restore-candidates';
import { PgmusterError } from '#common/errors';
import { formatLsn } from '#postgres/lsn';
import { describePoint, type RecoveryPoint } from '#postgres/recovery-target';
import { divergence, type History } from '#postgres/timeline';
import { formatTimestamp } from '#postgres/timestamp';

import type { Operation } from '../operation.js';
import { followWal } from '../wal/follow-wal.js';
import { lostHistoryError, type WalInventory } from '../wal/wal-inventory.js';
import type { Route } from './find-route.js';
import type { RestoreRequest } from './restore-request.js';

/** Never "latest" by default: a promoted test copy could take the restore to its own data. */
export function chooseTimeline(
  { target, backupId, standby }: RestoreRequest,
  catalog: Catalog,
  inventory: WalInventory,
  ofDestination: number | undefined,
): History {
  const { histories } = inventory;
  const ofNamedBackup =
    target.point.kind === 'immediate' ? catalog.get(backupId ?? null)?.wal?.timeline : undefined;
  const current = ofNamedBackup ?? ofDestination ?? timelineOfBackups(catalog, target.point) ?? 1;
  const wanted = target.timeline ?? (standby ? 'latest' : current);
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

export function laterTimelineWarning(
  { histories }: WalInventory,
  chosen: History,
): string | undefined {
  const newest = histories.get(Math.max(...histories.keys()))!;
  const fork = newest.ancestors.at(-1);
  if (newest.timeline <= chosen.timeline || !fork) return undefined;

  return (
    `A LATER TIMELINE EXISTS: this restore follows timeline ${chosen.timeline}, but timeline ${newest.timeline} ` +
    `forked from ${fork.timeline} at ${formatLsn(fork.until)}. If the cluster went on there, give it, or "latest", as the target timeline.`
  );
}

/**
 * A time can lie in a stretch that an earlier restore abandoned. The current timeline then gives
 * the state at its fork, which looks right and lacks what was committed in between.
 */
export async function assertTimeIsOnTimeline(
  op: Operation,
  { files, histories }: WalInventory,
  chosen: History,
  point: RecoveryPoint,
  { journey, chain }: Route,
): Promise<void> {
  const fork = chosen.ancestors.at(-1)?.until;
  const { lastCommit } = journey;
  if (point.kind !== 'time' || fork === undefined) return;
  if (chain[0]!.wal.timeline === chosen.timeline || (lastCommit && lastCommit.lsn >= fork)) return;

  const earlier = [...histories.values()].filter(({ timeline }) => timeline < chosen.timeline);
  for (const history of earlier.sort((a, b) => b.timeline - a.timeline)) {
    const from = divergence(history, chosen);
    const other = (await followWal(op, { files, history, from, point, until: null })).lastCommit;
    const since = lastCommit?.time ?? BigInt(chain[0]!.content.checkpointAt) * 1000n;
    if (!other || other.time <= since) continue;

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
