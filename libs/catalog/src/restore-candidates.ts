import { PgmusterError } from '#common/errors';
import { formatIsoTime, wholeSecond } from '#common/time';
import { MINUTE } from '#common/units';
import { formatLsn, type Lsn } from '#postgres/wal/lsn';
import { describePoint, type RecoveryPoint } from '#postgres/wal/recovery-target';
import type { History } from '#postgres/wal/timeline';
import { toMilliseconds } from '#postgres/wal/timestamp';

import {
  hasContent,
  hasWalRange,
  holdsData,
  isUsable,
  nameOf,
  type BackupRecord,
  type DataBackup,
} from './backup-record.js';
import { isOnPath, type Catalog } from './catalog.js';

export interface Candidate {
  readonly tip: DataBackup;
  /** Undefined when the tip, or something that it needs, is damaged or missing. */
  readonly chain: DataBackup[] | undefined;
}

/**
 * The backups from which a recovery along `history` might reach `point`, best first. Only the WAL
 * can tell whether a transaction or a restore point comes after a backup, so the caller checks.
 */
export function* restoreCandidates(
  catalog: Catalog,
  history: History,
  point: RecoveryPoint,
  now: number,
): Generator<Candidate> {
  const tips = finishedBackups(catalog)
    .filter((backup) => isOnPath(backup, history) && mayPrecede(backup, point, now))
    .sort((a, b) => Number(b.wal.stop - a.wal.stop));

  for (const tip of tips) yield { tip, chain: catalog.chainOf(tip) };
}

function finishedBackups(catalog: Catalog): DataBackup[] {
  return catalog.backups
    .filter((backup) => isUsable(backup) || backup.status === 'CORRUPT')
    .filter(hasContent);
}

/** Hosts' clocks may differ by this much without any being wrong. */
export const CLOCK_SLACK = 5 * MINUTE;

/**
 * The time after which a stamp is put down to a clock that was ahead. If the target lies there too,
 * this host's clock may be the one that is behind, and every stamp is taken as it is.
 */
export function presentFor(point: RecoveryPoint, now: number): number {
  return point.kind === 'time' && toMilliseconds(point.time) > now + CLOCK_SLACK ? Infinity : now;
}

/** Whether the clock was ahead when the backup was taken, so that only the WAL can place it in time. */
export function isFromFuture(backup: DataBackup, now: number): boolean {
  return backup.content.checkpointAt > now + CLOCK_SLACK;
}

function mayPrecede(backup: DataBackup, point: RecoveryPoint, now: number): boolean {
  if (point.kind === 'time') {
    return backup.content.checkpointAt <= toMilliseconds(point.time) || isFromFuture(backup, now);
  }
  return point.kind !== 'lsn' || backup.wal.stop <= point.lsn;
}

/** The timeline of the newest backup that began before `point`; failing that, of the newest. */
export function timelineOfBackups(catalog: Catalog, point: RecoveryPoint): number | undefined {
  const finished = catalog.backups.filter(holdsData).filter(hasWalRange);
  const before = (backup: BackupRecord): boolean =>
    point.kind !== 'time' || backup.startedAt <= toMilliseconds(point.time);
  return (finished.find(before) ?? finished[0])?.wal.timeline;
}

/** How far along `history` the catalog says that WAL was once stored. */
export function vouchedEnd(catalog: Catalog, history: History): Lsn {
  const ends = catalog.backups
    .filter(
      (backup) => backup.status !== 'RUNNING' && holdsData(backup) && isOnPath(backup, history),
    )
    .filter(hasWalRange)
    .map(({ wal }) => wal.stop);
  return ends.reduce((last, end) => (end > last ? end : last), 0n);
}

export function brokenChain(catalog: Catalog, tip: BackupRecord): PgmusterError {
  const reason = catalog.explainBreak(tip);
  return new PgmusterError('CHAIN_BROKEN', `${nameOf(tip)} cannot be restored: ${reason}`, {
    facts: { backup: tip.id },
    hint: 'If the storage has been repaired, run "pgmuster validate --recheck" and try again.',
  });
}

function earliestBackupAfter(catalog: Catalog, history: History, lsn: Lsn): DataBackup | undefined {
  return finishedBackups(catalog).findLast(
    (backup) => backup.wal.start >= lsn && isOnPath(backup, history) && catalog.chainOf(backup),
  );
}

/** The first point that a backup which starts at or after `lsn` makes restorable. */
export function earliestPointAfter(
  catalog: Catalog,
  history: History,
  lsn: Lsn,
): { time: string; lsn: string } | undefined {
  const base = earliestBackupAfter(catalog, history, lsn);
  return (
    base && {
      time: formatIsoTime(base.recovery?.at ?? base.startedAt),
      lsn: formatLsn(base.wal.stop),
    }
  );
}

/**
 * The oldest backup, if `point` is a time in whole seconds and that backup ended within that second.
 * A script that calls `date` after its first backup has such a time, and means the backup's end.
 */
export function oldestEndingAt(
  catalog: Catalog,
  history: History,
  point: RecoveryPoint,
): DataBackup | undefined {
  if (point.kind !== 'time') return undefined;
  const oldest = earliestBackupAfter(catalog, history, 0n);
  const end = oldest?.recovery?.at ?? oldest?.endedAt;
  return end && BigInt(wholeSecond(end)) * 1000n === point.time ? oldest : undefined;
}

/** Explains why no candidate reaches `point`. */
export function noBackupFor(
  catalog: Catalog,
  history: History,
  point: RecoveryPoint,
  hasGenerations: boolean,
): PgmusterError {
  const oldest = earliestPointAfter(catalog, history, 0n);
  if (!oldest && hasGenerations) {
    return new PgmusterError('NO_USABLE_BACKUP', 'this generation has no usable full backup', {
      facts: { timeline: history.timeline },
      hint: 'Its backups have expired, or none was taken since pg_upgrade. "pgmuster show windows" lists what the other generations can restore; give one of their times, or --generation.',
    });
  }
  if (!oldest) {
    return new PgmusterError(
      'NO_USABLE_BACKUP',
      `there is no usable full backup for timeline ${history.timeline}`,
      {
        facts: { timeline: history.timeline },
        hint:
          catalog.backups.length === 0
            ? 'This repository has no backup at all. A new mirror gets them from its first "mirror" run.'
            : 'See "pgmuster show" for the backups, their statuses and their timelines.',
      },
    );
  }

  const { time: earliestTime, lsn: earliestLsn } = oldest;
  return new PgmusterError(
    'NO_USABLE_BACKUP',
    `no usable backup ends before ${describePoint(point)}`,
    {
      facts: { timeline: history.timeline, earliestTime, earliestLsn },
      hint: `The earliest point that can be restored is ${earliestTime}, or LSN ${earliestLsn}.`,
    },
  );
}
