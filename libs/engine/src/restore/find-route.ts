import { hasContent, holdsData, nameOf, type DataBackup } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import {
  brokenChain,
  noBackupFor,
  restoreCandidates,
  type Candidate,
} from '#catalog/restore-candidates';
import { PgmusterError } from '#common/errors';
import { describePoint, type RecoveryPoint } from '#postgres/recovery-target';
import type { History } from '#postgres/timeline';
import { toMilliseconds } from '#postgres/timestamp';

import type { Operation } from '../operation.js';
import { gapAfter, reachOf, withNearestPoints } from '../wal/continuity.js';
import { followWal, type WalJourney } from '../wal/follow-wal.js';
import type { WalInventory } from '../wal/wal-inventory.js';

export interface RouteQuestion {
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly history: History;
  readonly point: RecoveryPoint;
  readonly backupId: string | undefined;
}

/** A chain, and WAL that is proven to lead from it to the target. */
export interface Route {
  readonly chain: DataBackup[];
  readonly journey: WalJourney;
  /** What the server is told; not always what was asked for. */
  readonly point: RecoveryPoint;
  readonly warnings: string[];
}

/** Finds the newest backup from which recovery reaches the target, by reading the WAL. */
export async function findRoute(op: Operation, question: RouteQuestion): Promise<Route> {
  const { catalog, inventory, history, point } = question;
  const warnings: string[] = [];
  let firstBroken: DataBackup | undefined;
  let shortfall: PgmusterError | undefined;
  let searchedFrom: DataBackup | undefined;

  for (const { tip, chain } of candidatesFor(question)) {
    // The end of an older backup is not the same target.
    if (!chain && point.kind === 'immediate') throw brokenChain(catalog, tip);
    if (!chain) {
      firstBroken ??= tip;
      warnings.push(
        `passing over ${nameOf(tip)} for an older backup and more WAL: ${catalog.explainBreak(tip)}`,
      );
      continue;
    }

    const until = point.kind === 'immediate' ? tip.wal.stop : (searchedFrom?.wal.stop ?? null);
    const way = { files: inventory.files, history, from: tip.wal.start, point, until };
    const journey = await followWal(op, way).catch(async (error: unknown) => {
      throw await withNearestPoints(op, question, way, error);
    });
    const route = { chain, journey, point, warnings };

    if (journey.outcome === 'target') {
      // A recovery cannot stop before its backup has ended.
      if (journey.last!.lsn >= tip.wal.stop) return route;
    } else if (journey.outcome === 'until') {
      if (point.kind === 'immediate') return route;
    } else {
      const gap = gapAfter(op, question, journey);
      if (!gap && point.kind === 'end') return route;
      if (!gap && endsBeforeTime(question, route)) return toLastRecord(route);

      shortfall ??= gap ?? unreachable(question, journey);
      // An older backup has the same WAL ahead of it. But an id or a name may lie further back.
      if (point.kind !== 'xid' && point.kind !== 'name') break;
    }
    searchedFrom = tip;
  }

  throw (
    shortfall ??
    (firstBroken ? brokenChain(catalog, firstBroken) : noBackupFor(catalog, history, point))
  );
}

function candidatesFor({ catalog, history, point, backupId }: RouteQuestion): Iterable<Candidate> {
  const all = restoreCandidates(catalog, history, point);
  if (backupId === undefined) return all;

  const backup = catalog.get(backupId);
  const chosen = all.find(({ tip }) => tip === backup);
  if (chosen) return [chosen];

  const reason = !backup
    ? 'there is no such backup'
    : hasContent(backup) && holdsData(backup)
      ? `it does not lead to ${describePoint(point)} on timeline ${history.timeline}`
      : 'it is not a complete full or incremental backup';
  throw new PgmusterError('NO_USABLE_BACKUP', `cannot restore from ${backupId}: ${reason}`, {
    facts: { backup: backupId, status: backup?.status },
    hint: 'Name another backup, or none to have the best one chosen.',
  });
}

function unreachable({ point, history }: RouteQuestion, journey: WalJourney): PgmusterError {
  const message =
    point.kind === 'time'
      ? `no transaction in the available WAL ends after ${describePoint(point)}, so recovery would never reach it`
      : `the available WAL does not hold ${describePoint(point)}`;

  return new PgmusterError('TARGET_UNREACHABLE', message, {
    facts: { timeline: history.timeline, ...reachOf(journey) },
    hint: 'Leave the target out to recover all that there is. If the server still runs, an archive backup brings in its latest WAL.',
  });
}

/**
 * The cluster's own pg_wal is the last WAL that there is. When no commit in it follows a time that
 * has passed, the state at that time is the state at its end.
 */
function endsBeforeTime({ point }: RouteQuestion, { journey }: Route): boolean {
  const hasPassed = point.kind === 'time' && toMilliseconds(point.time) <= Date.now();
  return (
    hasPassed && journey.outcome === 'invalid' && journey.segments.at(-1)?.origin === 'destination'
  );
}

function toLastRecord(route: Route): Route {
  const warning = `nothing was committed after ${describePoint(route.point)}; recovering to the end of WAL, which is the same state`;
  return {
    ...route,
    point: { kind: 'lsn', lsn: route.journey.last!.lsn },
    warnings: [...route.warnings, warning],
  };
}
