import { hasContent, holdsData, nameOf, type DataBackup } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import {
  CLOCK_SLACK,
  brokenChain,
  isFromFuture,
  noBackupFor,
  presentFor,
  restoreCandidates,
  type Candidate,
} from '#catalog/restore-candidates';
import { UNLOGGED } from '#catalog/windows';
import { PgmusterError } from '#common/errors';
import { formatLocalTime } from '#common/time';
import { formatDuration } from '#common/units';
import { formatLsn, type Lsn } from '#postgres/wal/lsn';
import { describePoint, type RecoveryPoint } from '#postgres/wal/recovery-target';
import type { History } from '#postgres/wal/timeline';
import { formatTimestamp, toMilliseconds } from '#postgres/wal/timestamp';

import type { Operation } from '../../../operation.js';
import { gapAfter, reachOf, withNearestPoints } from '../../../wal/continuity.js';
import { followWal, type WalReplay, type WalRoute } from '../../../wal/follow-wal.js';
import type { SeenRecord } from '../../../wal/scan-segments.task.js';
import type { WalInventory } from '../../../wal/wal-inventory.js';

export interface RouteQuestion {
  readonly catalog: Catalog;
  readonly inventory: WalInventory;
  readonly history: History;
  readonly point: RecoveryPoint;
  readonly backupId: string | undefined;
  /** Backups that must not be started from. */
  readonly passOver?: (backup: DataBackup) => boolean;
}

/** A chain, and WAL that is proven to lead from it to the target. */
export interface Route {
  readonly chain: DataBackup[];
  readonly replay: WalReplay;
  /** What the server is told; not always what was asked for. */
  readonly point: RecoveryPoint;
  /** Set when the recovery stops before the replay's last record, with the same rows. */
  readonly stopsEarlyAt?: Lsn;
  readonly warnings: string[];
}

/** Finds the newest backup from which recovery reaches the target, by reading the WAL. */
export async function findRoute(op: Operation, question: RouteQuestion): Promise<Route> {
  const { catalog, inventory, history, point } = question;
  const now = presentFor(point, Date.now());
  const warnings: string[] = [];
  let firstBroken: DataBackup | undefined;
  let shortfall: PgmusterError | undefined;
  let searchedFrom: DataBackup | undefined;

  for (const { tip, chain } of candidatesFor(question, now)) {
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
    const replay = await followWal(op, way).catch(async (error: unknown) => {
      throw await withNearestPoints(op, question, way, error);
    });
    const route = await pastFutureCommits(op, way, { chain, replay, point, warnings }, now);

    if (replay.outcome === 'target') {
      // A recovery cannot stop before its backup has ended, and only a commit dates one from the future.
      const isDated = point.kind !== 'time' || !isFromFuture(tip, now) || route.point !== point;
      if (route.replay.last!.lsn >= tip.wal.stop && isDated) return byPositionIfNeeded(route);
    } else if (replay.outcome === 'unlogged' && (await isQuietUntilTime(op, way, route))) {
      return toRecord(route, replay.previous!, `the restart under ${UNLOGGED}`);
    } else if (replay.outcome === 'until') {
      if (point.kind === 'immediate') return route;
    } else {
      const gap = gapAfter(op, question, replay);
      if (!gap && point.kind === 'end') return route;
      if (!gap && endsBeforeTime(question, route)) {
        return toRecord(route, replay.last!, 'the end of WAL');
      }

      shortfall ??= gap ?? unreachable(question, replay);
      // An older backup has the same WAL ahead of it. But an id or a name may lie further back.
      if (point.kind !== 'xid' && point.kind !== 'name') break;
    }
    if (point.kind !== 'time' || !isFromFuture(tip, now)) searchedFrom = tip;
  }

  throw (
    shortfall ??
    (firstBroken ? brokenChain(catalog, firstBroken) : noBackupFor(catalog, history, point))
  );
}

function candidatesFor(question: RouteQuestion, now: number): Iterable<Candidate> {
  const { catalog, history, point, backupId, passOver } = question;
  const all = restoreCandidates(catalog, history, point, now).filter(({ tip }) => !passOver?.(tip));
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

function unreachable({ point, history }: RouteQuestion, replay: WalReplay): PgmusterError {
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

/**
 * The cluster's own pg_wal is the last WAL that there is. When no commit in it follows a time that
 * has passed, the state at that time is the state at its end.
 */
function endsBeforeTime({ point }: RouteQuestion, { replay }: Route): boolean {
  const hasPassed = point.kind === 'time' && toMilliseconds(point.time) <= Date.now();
  return (
    hasPassed && replay.outcome === 'invalid' && replay.segments.at(-1)?.origin === 'destination'
  );
}

/** Whether the first commit after WAL that cannot be replayed is later than the target's time. */
async function isQuietUntilTime(
  op: Operation,
  way: WalRoute,
  { replay, chain }: Route,
): Promise<boolean> {
  if (way.point.kind !== 'time' || (replay.previous?.lsn ?? 0n) < chain[0]!.wal.stop) return false;
  const beyond = await followWal(op, { ...way, from: replay.last!.end, until: null });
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
  way: WalRoute,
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
  const { lastCommit } = await followWal(op, { ...way, from, until: null, credibleUntil });
  if (!lastCommit) {
    const warning = `${stamped}; stopping before it, though it may be from before the target`;
    return { ...route, warnings: [...warnings, warning] };
  }

  const position = { kind: 'lsn', lsn: lastCommit.lsn } as const;
  const further = await followWal(op, { ...way, point: position, until: null });
  return {
    ...route,
    point: position,
    // The recovery stops after a commit, so nothing that led up to a later one is replayed.
    replay: { ...further, tail: { since: null, locks: false, drops: false } },
    warnings: [...warnings, `${stamped}; going past it, to the last commit before the target`],
  };
}
