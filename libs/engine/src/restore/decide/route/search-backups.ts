import { nameOf, type DataBackup } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import {
  CLOCK_SLACK,
  isFromFuture,
  presentFor,
  restoreCandidates,
} from '#catalog/restore-candidates';
import { UNLOGGED } from '#catalog/windows';
import { hasCode } from '#common/errors';
import { formatLsn } from '#postgres/wal/lsn';
import { describePoint, type RecoveryPoint } from '#postgres/wal/recovery-target';
import type { History } from '#postgres/wal/timeline';
import { formatTimestamp, toMilliseconds } from '#postgres/wal/timestamp';

import type { Operation } from '../../../operation.js';
import { endsAtGap } from '../../../wal/continuity.js';
import { followWal, type WalReplay, type WalScan } from '../../../wal/follow-wal.js';
import type { SeenRecord } from '../../../wal/scan-segments.task.js';
import type { WalInventory } from '../../../wal/wal-inventory.js';
import { reached, type Miss, type Outcome, type Route } from './route.js';

/** A search along one timeline. */
export interface Search {
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly history: History;
  readonly timelineReason: string;
  readonly point: RecoveryPoint;
  /** The id of the only backup to start from. */
  readonly backupId: string | undefined;
  /** Backups that must not be started from. */
  readonly passOver?: (backup: DataBackup) => boolean;
}

/** Finds the newest backup from which recovery reaches the target, by reading the WAL. */
export async function searchBackups(op: Operation, search: Search): Promise<Outcome> {
  const { catalog, inventory, history, timelineReason, point, backupId, passOver } = search;
  const now = presentFor(point, Date.now());
  const candidates = [...restoreCandidates(catalog, history, point, now)].filter(
    ({ tip }) => (backupId === undefined || tip.id === backupId) && !passOver?.(tip),
  );
  if (backupId !== undefined && candidates.length === 0) {
    return { kind: 'wrong-backup', history, backupId };
  }

  const files = inventory.filesAlong(history);
  const warnings: string[] = [];
  let firstBroken: Miss | undefined;
  let shortfall: Miss | undefined;
  let searchedFrom: DataBackup | undefined;

  for (const { tip, chain } of candidates) {
    if (!chain) {
      firstBroken ??= { kind: 'broken-chain', tip };
      // The end of an older backup is not the same target.
      if (point.kind === 'immediate') break;
      warnings.push(
        `passing over ${nameOf(tip)} for an older backup and more WAL: ${catalog.explainBreak(tip)}`,
      );
      continue;
    }

    const until = point.kind === 'immediate' ? tip.wal.stop : (searchedFrom?.wal.stop ?? null);
    const scan = { files, history, from: tip.wal.start, point, until };
    let replay: WalReplay;
    try {
      replay = await followWal(op, scan);
    } catch (error) {
      if (!hasCode(error, 'CORRUPT_DATA')) throw error;
      return { kind: 'rotten', damage: error, scan };
    }
    const asScanned = { chain, history, timelineReason, replay, point, warnings };
    const route = await pastFutureCommits(op, scan, asScanned, now);

    if (replay.outcome === 'target') {
      // A recovery cannot stop before its backup has ended, and only a commit dates one from the future.
      const isDated = point.kind !== 'time' || !isFromFuture(tip, now) || route.point !== point;
      if (route.replay.last!.lsn >= tip.wal.stop && isDated) {
        return reached(byPositionIfNeeded(route));
      }
    } else if (replay.outcome === 'unlogged' && (await isQuietUntilTime(op, scan, route))) {
      return reached(toRecord(route, replay.previous!, `the restart under ${UNLOGGED}`));
    } else if (replay.outcome === 'until') {
      if (point.kind === 'immediate') return reached(route);
    } else {
      const isGap = endsAtGap(op, search, replay);
      if (!isGap && point.kind === 'end') return reached(route);
      if (!isGap && endsBeforeTime(point, replay)) {
        return reached(toRecord(route, replay.last!, 'the end of WAL'));
      }

      shortfall ??= { kind: isGap ? 'gap' : 'unreachable', history, replay };
      // An older backup has the same WAL ahead of it. But an id or a name may lie further back.
      if (point.kind !== 'xid' && point.kind !== 'name') break;
    }
    if (point.kind !== 'time' || !isFromFuture(tip, now)) searchedFrom = tip;
  }

  return shortfall ?? firstBroken ?? { kind: 'no-backup', history };
}

/**
 * The cluster's own pg_wal is the last WAL that there is. When no commit in it follows a time that
 * has passed, the state at that time is the state at its end.
 */
function endsBeforeTime(point: RecoveryPoint, replay: WalReplay): boolean {
  const hasPassed = point.kind === 'time' && toMilliseconds(point.time) <= Date.now();
  return (
    hasPassed && replay.outcome === 'invalid' && replay.segments.at(-1)?.origin === 'destination'
  );
}

/** Whether the first commit after WAL that cannot be replayed is later than the target's time. */
async function isQuietUntilTime(
  op: Operation,
  scan: WalScan,
  { replay, chain }: Route,
): Promise<boolean> {
  if (scan.point.kind !== 'time' || (replay.previous?.lsn ?? 0n) < chain[0]!.wal.stop) return false;
  const beyond = await followWal(op, { ...scan, from: replay.last!.end, until: null });
  return beyond.outcome === 'target' && beyond.lastCommit === null;
}

function toRecord(route: Route, last: SeenRecord, what: string): Route {
  const warning = `nothing was committed after ${describePoint(route.point)}; recovering to ${what}, which is the same state`;
  return {
    ...route,
    point: { kind: 'lsn', lsn: last.lsn },
    replay: { ...route.replay, last },
    warnings: [...route.warnings, warning],
  };
}

/** The server compares a restore point's name byte by byte, and its settings file is in UTF-8. */
function byPositionIfNeeded(route: Route): Route {
  const { lsn, isForeignName } = route.replay.last!;
  return isForeignName ? { ...route, point: { kind: 'lsn', lsn } } : route;
}

/**
 * The server would stop for a time at the first commit that a fast clock has stamped. If commits
 * from before the target follow those, the last of them is where it must stop.
 */
async function pastFutureCommits(
  op: Operation,
  scan: WalScan,
  route: Route,
  now: number,
): Promise<Route> {
  const { replay, point, warnings } = route;
  if (now === Infinity) {
    const warning = `${describePoint(point)} is in the future by this host's clock, so a clock is or was wrong; check the plan's last commit`;
    return { ...route, warnings: [...warnings, warning] };
  }

  const credibleUntil = BigInt(now + CLOCK_SLACK) * 1000n;
  const time = replay.outcome === 'target' ? replay.last!.time : undefined;
  if (point.kind !== 'time' || time === undefined || time <= credibleUntil) return route;

  const stamped = `the commit at ${formatLsn(replay.last!.lsn)} is stamped ${formatTimestamp(time)}, by a clock that was ahead`;
  const from = replay.last!.lsn;
  const { lastCommit } = await followWal(op, { ...scan, from, until: null, credibleUntil });
  if (!lastCommit) {
    const warning = `${stamped}; stopping before it, though it may be from before the target`;
    return { ...route, warnings: [...warnings, warning] };
  }

  const position = { kind: 'lsn', lsn: lastCommit.lsn } as const;
  const further = await followWal(op, { ...scan, point: position, until: null });
  return {
    ...route,
    point: position,
    // The recovery stops after a commit, so nothing that led up to a later one is replayed.
    replay: { ...further, tail: { since: null, locks: false, drops: false } },
    warnings: [...warnings, `${stamped}; going past it, to the last commit before the target`],
  };
}
