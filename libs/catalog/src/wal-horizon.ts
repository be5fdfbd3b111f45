import type { Lsn } from '#postgres/wal/lsn';
import { historyIn, type History } from '#postgres/wal/timeline';
import { segmentNumberOf, type Segment } from '#postgres/wal/wal-name';

import { holdsData, type BackupRecord } from './backup-record.js';
import { isOnPath, type Catalog, type WalHorizon } from './catalog.js';
import { dayCutoff } from './retention-policy.js';
import { latestEnd, livingTimelines, type TrackerInput } from './tracker-input.js';

/**
 * How far each timeline's WAL may be given up so that the last `walDays` stay restorable. The
 * catalog is one from which retention has already removed its backups. A horizon never goes back.
 */
export function planHorizon(input: TrackerInput, walDays: number): WalHorizon {
  const { catalog, timelines, held, now } = input;
  const cutoff = dayCutoff(now, walDays);
  const histories = new Map(timelines.map(({ history }) => [history.timeline, history]));

  const baseOf = (history: History): Lsn =>
    catalog.newestValidChain(
      (tip) => latestEnd(input, tip) <= cutoff && !tip.content.damage && isOnPath(tip, history),
    )?.[0]!.wal.start ?? 0n;

  // An abandoned timeline keeps its own tail, and holds nothing back on those that it came from.
  const planned = new Map(histories.values().map((history) => [history.timeline, baseOf(history)]));
  const keepFrom = (lsn: Lsn, { timeline, ancestors }: History): void => {
    for (const number of [timeline, ...ancestors.map((ancestor) => ancestor.timeline)]) {
      if (lsn < (planned.get(number) ?? 0n)) planned.set(number, lsn);
    }
  };

  for (const history of livingTimelines(input, cutoff)) keepFrom(baseOf(history), history);
  for (const backup of catalog.backups.filter(holdsData)) {
    const { id, mode, wal } = backup;
    if (!wal || (mode !== 'archive' && !held.has(id))) continue;

    const base = (mode === 'archive' && catalog.parentOf(backup)?.wal) || wal;
    keepFrom(base.start, historyIn(histories, wal.timeline));
  }

  const raised = [...planned].filter(
    ([timeline, lsn]) => lsn > (catalog.horizon.get(timeline) ?? 0n),
  );
  return raised.length === 0 ? catalog.horizon : new Map([...catalog.horizon, ...raised]);
}

/**
 * Whether retention has given a segment up: it lies before the horizon, no backup needs it to become
 * consistent, and no timeline to be reached. A backup that is `held` keeps all the WAL after it.
 */
export function givenUp(
  catalog: Catalog,
  histories: ReadonlyMap<number, History>,
  segmentSize: number,
  held: ReadonlySet<string> = new Set(),
): (segment: Segment) => boolean {
  const { backups, horizon } = catalog;
  if (horizon.size === 0) return () => false;

  const numberOf = (lsn: Lsn): number => segmentNumberOf(lsn, segmentSize);
  const isOpenEnded = ({ id, wal }: BackupRecord): boolean => wal?.stop === null || held.has(id);
  const own = new Set<number>();
  let keptFrom = Infinity;

  // By number alone: a timeline begins with a copy of the segment in which it forked.
  for (const backup of backups.filter(holdsData)) {
    const { wal } = backup;
    if (wal && isOpenEnded(backup)) keptFrom = Math.min(keptFrom, numberOf(wal.start));
    if (!wal?.stop) continue;
    for (let n = numberOf(wal.start); n <= numberOf(wal.stop - 1n); n++) own.add(n);
  }

  const bridges = [...histories.values()].flatMap((history) => bridgeTo(catalog, history) ?? []);
  return ({ timeline, number }) =>
    number < Math.min(keptFrom, numberOf(horizon.get(timeline) ?? 0n)) &&
    !own.has(number) &&
    !bridges.some(({ start, stop }) => number >= numberOf(start) && number <= numberOf(stop));
}

/**
 * The WAL from the last backup before a fork to the fork, while the timeline has no later base. A
 * restore can fork before the horizon, through WAL that only other backups have kept.
 */
function bridgeTo(catalog: Catalog, history: History): { start: Lsn; stop: Lsn } | undefined {
  const fork = history.ancestors.at(-1)?.until;
  if (fork === undefined || (catalog.horizon.get(history.timeline) ?? 0n) >= fork) return undefined;

  const isBefore = (backup: BackupRecord): boolean =>
    backup.wal?.timeline !== history.timeline && isOnPath(backup, history);
  const base =
    catalog.newestValidChain(isBefore)?.[0] ??
    catalog.backups.find((backup) => isBefore(backup) && catalog.chainOf(backup));
  return base?.wal ? { start: base.wal.start, stop: fork } : undefined;
}
