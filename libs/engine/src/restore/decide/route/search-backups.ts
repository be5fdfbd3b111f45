import { REMOTE_PGDATA, nameOf, type DataBackup } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import {
  CLOCK_SLACK,
  isFromFuture,
  presentFor,
  restoreCandidates,
} from '#catalog/restore-candidates';
import { UNLOGGED } from '#catalog/windows';
import { hasCode, unlessCorrupt } from '#common/errors';
import { formatLsn } from '#postgres/wal/lsn';
import { describePoint, type RecoveryPoint } from '#postgres/wal/recovery-target';
import type { History } from '#postgres/wal/timeline';
import { formatTimestamp, toMilliseconds } from '#postgres/wal/timestamp';

import type { Operation } from '../../../operation.js';
import { endsAtGap, followUpToDamage } from '../../../wal/continuity.js';
import { followWal, type WalReplay, type WalScan } from '../../../wal/follow-wal.js';
import type { SeenRecord } from '../../../wal/scan-segments.task.js';
import type { WalInventory } from '../../../wal/wal-inventory.js';
import { endTimeOf, wholeUntil } from './quiet-end.js';
import { reached, type Miss, type Outcome, type Route, type SeenWhole } from './route.js';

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
  readonly seenWhole?: SeenWhole;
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
      const upToDamage =
        point.kind === 'time' ? await unlessCorrupt(followUpToDamage(op, scan, error)) : undefined;
      const route = upToDamage && {
        chain,
        history,
        timelineReason,
        point,
        warnings,
        replay: upToDamage,
      };
      const quiet = route && (await toQuietEnd(op, search, route, true));
      return quiet ? reached(quiet) : { kind: 'rotten', damage: error, scan };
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
      if (point.kind === 'immediate') return reached(await toBackupsEnd(op, scan, route));
    } else {
      const isGap = endsAtGap(op, search, replay);
      if (!isGap && point.kind === 'end') return reached(route);
      const quiet = await toQuietEnd(op, search, route, isGap);
      if (quiet) return reached(quiet);

      shortfall ??= { kind: isGap ? 'gap' : 'unreachable', history, replay };
      // An older backup has the same WAL ahead of it. But an id or a name may lie further back.
      if (point.kind !== 'xid' && point.kind !== 'name') break;
    }
    if (point.kind !== 'time' || !isFromFuture(tip, now)) searchedFrom = tip;
  }

  return shortfall ?? firstBroken ?? { kind: 'no-backup', history };
}

/**
 * The server reaches a time only by meeting a later commit. Where the WAL ends without one, but is
 * known to hold every commit up to that time, its end has the same state.
 */
async function toQuietEnd(
  op: Operation,
  { catalog, history, point, seenWhole }: Search,
  route: Route,
  isGap: boolean,
): Promise<Route | undefined> {
  const { replay, chain } = route;
  const { outcome, last } = replay;
  const hasEnded = outcome === 'missing' || outcome === 'invalid';
  if (point.kind !== 'time' || !hasEnded || !last || last.replayed < chain[0]!.wal.stop) {
    return undefined;
  }

  const end = {
    isGap,
    isLastWritten: outcome === 'invalid' && replay.segments.at(-1)?.origin === 'destination',
    writtenAt: await endTimeOf(op, catalog, chain[0]!, replay),
    seenWholeAt: seenWhole?.timeline === history.timeline ? seenWhole.at : undefined,
  };
  if (toMilliseconds(point.time) > wholeUntil(end, Date.now())) return undefined;
  return toRecord(route, last, isGap ? 'the gap in the WAL' : 'the end of WAL');
}

/**
 * The server stops for "immediate" only when it meets a record after the backup's end. A primary writes
 * one. The remote backup of a standby may end with the last record that there is, which is then named.
 */
async function toBackupsEnd(op: Operation, scan: WalScan, route: Route): Promise<Route> {
  if (route.chain[0]!.content.source.pgdata !== REMOTE_PGDATA) return route;
  const { last, segments } = route.replay;
  const files = new Map(segments.map((source) => [source.name, source]));
  const beyond = await followWal(op, { ...scan, files, from: last!.end, until: last!.end + 1n });
  return beyond.last ? route : { ...route, point: { kind: 'lsn', lsn: last!.lsn } };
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
  const warning = `nothing was committed after ${describePoint(route.point)} and before ${what}; recovering to there, which is the same state`;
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
