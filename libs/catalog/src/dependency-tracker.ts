import { wholeSecond } from '#common/time';

import { holdsData, isUsable, ownTimes, type BackupRecord } from './backup-record.js';
import { isOnPath, isValidated, type Catalog } from './catalog.js';
import { describePin, isPinned } from './pin.js';
import {
  PERIODS,
  dayCutoff,
  periodOf,
  type Period,
  type RetentionPolicy,
} from './retention-policy.js';
import { latestEnd, livingTimelines, type TrackerInput } from './tracker-input.js';

/** A request that goes by time, and so concerns every backup. */
type SweepRequest =
  | { readonly kind: 'delete'; readonly upTo: number; readonly force: boolean }
  | { readonly kind: 'retention'; readonly policy: RetentionPolicy };

interface BackupRequest {
  readonly kind: 'backup';
  readonly backupId: string;
  readonly withDependents: boolean;
}

export type RemovalRequest = SweepRequest | BackupRequest;

export type Verdict =
  | 'recent'
  | 'latest-full'
  | 'after-latest-full'
  | 'last-chain'
  | 'last-clean-chain'
  | Period
  | 'pinned'
  | 'in-use'
  | 'dependency'
  | 'expired'
  | 'orphaned';

export interface Decision {
  readonly backup: BackupRecord;
  readonly keep: boolean;
  readonly verdict: Verdict;
  readonly reason: string;
  /** In a bucket that locks: when the space of a backup that goes will be free, or null for never. */
  readonly freeAt?: string | null;
}

type Ruling = Pick<Decision, 'verdict' | 'reason'>;

/** A promise that every moment from `from` on stays restorable. */
interface Window {
  readonly from: number;
  readonly label: string;
  /** Why a backup inside it stays, where "it began after" the label would not say. */
  readonly reason?: string;
  /** Whether the backup began inside the window. */
  covers(backup: BackupRecord): boolean;
  /** Whether a FULL that began before the window can serve the window's start. */
  canAnchor(backup: BackupRecord): boolean;
  /** Whether one of the `laterFulls` serves the window's start, so that nothing here has to. */
  isServedBy(later: BackupRecord, rank: number): boolean;
}

/** The promise that holds without any limit: the latest point stays restorable. */
const PRESENT: Window = {
  from: Infinity,
  label: 'the latest point',
  covers: () => false,
  canAnchor: () => true,
  isServedBy: () => true,
};

/** Decides, with a reason, the fate of each backup that the request concerns and that is not yet DELETED. Newest first. */
export function planRemoval(input: TrackerInput, request: RemovalRequest): Decision[] {
  return request.kind === 'backup' ? planForBackup(input, request) : planSweep(input, request);
}

/**
 * A backup that is named goes whatever the limits say, unless the latest point, a pin, a reader or a
 * backup that stays needs it. If any of those that were to go together must stay, none goes, and the
 * decisions are of those that must.
 */
function planForBackup(
  input: TrackerInput,
  { backupId, withDependents }: BackupRequest,
): Decision[] {
  const { catalog } = input;
  const dependsOnIt = (backup: BackupRecord): boolean =>
    holdsData(backup) && catalog.lineage(backup).some(({ id }) => id === backupId);
  const named = new Set(
    catalog.backups
      .filter(({ status }) => status !== 'DELETED')
      .filter((backup) => backup.id === backupId || (withDependents && dependsOnIt(backup))),
  );

  const kept = new Kept(catalog);
  keepAnchors(input, PRESENT, () => false, kept);
  keepLastChains(input, kept);
  keepUntouchable(input, kept);
  for (const backup of catalog.backups) {
    if (!named.has(backup)) kept.add(backup, 'recent', 'it is not being deleted');
  }
  kept.addDependencies();

  const staying = [...named].flatMap((backup) => {
    const ruling = kept.get(backup);
    return ruling ? { backup, keep: true, ...ruling } : [];
  });
  if (staying.length > 0) return staying;
  return [...named].map((backup) =>
    backup.id === backupId
      ? { backup, keep: false, verdict: 'expired', reason: 'nothing that stays needs it' }
      : { backup, keep: false, verdict: 'orphaned', reason: `it depends on ${backupId}` },
  );
}

function planSweep(input: TrackerInput, request: SweepRequest): Decision[] {
  const { catalog } = input;
  const windows = windowsOf(input, request);
  const force = request.kind === 'delete' && request.force;
  const kept = new Kept(catalog);
  const walDays = request.kind === 'retention' ? request.policy.walDays : undefined;
  const walCutoff = walDays === undefined ? -Infinity : dayCutoff(input.now, walDays);
  const losesItsWal = (backup: BackupRecord): boolean =>
    backup.mode === 'archive' && latestEnd(input, backup) < walCutoff;

  if (!force) {
    for (const window of windows) keepAnchors(input, window, losesItsWal, kept);
    keepLastChains(input, kept);
  }
  if (request.kind === 'retention') keepPeriodic(input, request.policy, kept);
  keepUntouchable(input, kept);

  const recent = new Map<string, Ruling>();
  for (const backup of catalog.backups) {
    const window = windows.find((candidate) => candidate.covers(backup));
    if (window && !losesItsWal(backup)) {
      const reason = window.reason ?? `it began after ${window.label}`;
      recent.set(backup.id, { verdict: 'recent', reason });
    }
  }
  if (!force) for (const [id, { reason }] of recent) kept.add(catalog.get(id)!, 'recent', reason);
  kept.addDependencies();

  const doomed = (backup: BackupRecord): boolean => !kept.get(backup) && !recent.has(backup.id);
  const decide = (backup: BackupRecord): Decision => {
    const ruling = recent.get(backup.id) ?? kept.get(backup);
    if (!ruling) {
      const reason = losesItsWal(backup)
        ? `its WAL is from before the ${walDays}-day WAL window`
        : `nothing after ${windows.map(({ label }) => label).join(' or ')} needs it`;
      return { backup, keep: false, verdict: 'expired', reason };
    }

    // Only force removes what a later backup needs, and that backup is then of no use.
    const lost = !kept.get(backup) && holdsData(backup) && catalog.lineage(backup).find(doomed);
    if (!lost) return { backup, keep: true, ...ruling };
    return { backup, keep: false, verdict: 'orphaned', reason: `it depends on ${lost.id}` };
  };

  return catalog.backups.filter(({ status }) => status !== 'DELETED').map(decide);
}

/**
 * Which DELETING backups must come back, because a pin, a reader or a new backup has come to need
 * them since they were marked.
 */
export function stillNeeded(input: Omit<TrackerInput, 'timelines'>): BackupRecord[] {
  const kept = new Kept(input.catalog);
  keepUntouchable(input, kept);
  for (const backup of input.catalog.backups) {
    if (backup.status !== 'DELETING') kept.add(backup, 'recent', 'it is not being deleted');
  }
  kept.addDependencies();

  return input.catalog.backups.filter((backup) => backup.status === 'DELETING' && kept.get(backup));
}

/** The DELETED backups whose records may go too. */
export function purgeable(catalog: Catalog): BackupRecord[] {
  return catalog.backups.filter(({ status }) => status === 'DELETED');
}

class Kept {
  private readonly rulings = new Map<string, Ruling>();

  constructor(private readonly catalog: Catalog) {}

  get(backup: BackupRecord): Ruling | undefined {
    return this.rulings.get(backup.id);
  }

  /** The first reason given for a backup stands. */
  add(backup: BackupRecord, verdict: Verdict, reason: string): void {
    if (!this.get(backup)) this.rulings.set(backup.id, { verdict, reason });
  }

  addDependencies(): void {
    // A map's iterator reaches the entries that are added under way.
    for (const id of this.rulings.keys()) {
      const child = this.catalog.get(id)!;
      if (!holdsData(child)) continue;

      // Until a synthetic FULL is validated, either it or its source may be the one that is whole.
      const standIns = this.catalog.syntheticFullsOf(child.parentId).filter(isUsable);
      for (const parent of [this.catalog.parentOf(child), ...standIns]) {
        if (parent) this.add(parent, 'dependency', `${child.id} depends on it`);
      }
    }
  }
}

function keepLastChains({ catalog, living, laterFulls = [] }: TrackerInput, kept: Kept): void {
  const isLiving = (tip: BackupRecord): boolean => !living || isOnPath(tip, living);
  for (const chain of [catalog.newestValidChain(), catalog.newestValidChain(isLiving)]) {
    if (chain && laterFulls.length === 0) {
      kept.add(chain[0]!, 'last-chain', 'it ends the last chain that can be restored');
    }
  }
  const [cleanTip] = catalog.newestValidChain(({ content }) => content.damage === null) ?? [];
  if (cleanTip && laterFulls.every(({ content }) => content?.damage)) {
    kept.add(cleanTip, 'last-clean-chain', 'it is the last backup without damaged pages');
  }
}

function keepUntouchable(input: Omit<TrackerInput, 'timelines'>, kept: Kept): void {
  for (const backup of input.catalog.backups.filter(holdsData)) {
    if (isPinned(backup, input.now)) {
      kept.add(backup, 'pinned', `it is pinned${describePin(backup.pin!)}`);
    }
    if (backup.status === 'RUNNING') keepRunning(input.catalog, backup, kept);
    if (input.held.has(backup.id)) kept.add(backup, 'in-use', 'a running operation reads it');
  }
}

/** A running backup keeps its parent's own chain, which it may have begun to read before a synthetic FULL replaced the parent. */
function keepRunning(catalog: Catalog, backup: BackupRecord, kept: Kept): void {
  kept.add(backup, 'in-use', 'it is being written');

  const read = new Set([backup]);
  for (const child of read) {
    for (const parent of [catalog.get(child.parentId), catalog.parentOf(child)]) {
      if (!parent || !holdsData(parent)) continue;
      kept.add(parent, 'dependency', `${child.id} depends on it`);
      read.add(parent);
    }
  }
}

function keepPeriodic(
  { catalog, laterFulls = [] }: TrackerInput,
  policy: RetentionPolicy,
  kept: Kept,
): void {
  const fulls = [...laterFulls, ...validatedFulls(catalog)];

  for (const period of PERIODS.filter((name) => policy[name] !== undefined)) {
    const groups = Map.groupBy(fulls, ({ startedAt }) => periodOf(period, startedAt));
    for (const [name, group] of [...groups].slice(0, policy[period])) {
      const best = group.find(({ content }) => !content?.damage) ?? group[0]!;
      if (catalog.get(best.id)) {
        kept.add(best, period, `it is the ${period} full backup of ${name}`);
      }
    }
  }
}

function validatedFulls({ backups }: Catalog): BackupRecord[] {
  return backups.filter((backup) => backup.mode === 'full' && isValidated(backup));
}

/** On each timeline that reaches into the window, keeps the FULL that serves its start. */
function keepAnchors(
  input: TrackerInput,
  window: Window,
  passOver: (backup: BackupRecord) => boolean,
  kept: Kept,
): void {
  if (input.laterFulls?.some((later, i) => window.isServedBy(later, i + 1))) return;
  const earlier = input.catalog.backups.filter(
    (backup) => isUsable(backup) && !window.covers(backup) && !passOver(backup),
  );
  const between: BackupRecord[] = [];

  for (const history of livingTimelines(input, window.from)) {
    for (const backup of earlier.filter((candidate) => isOnPath(candidate, history))) {
      if (backup.mode === 'full' && isValidated(backup) && window.canAnchor(backup)) {
        const reason = `it is the latest full backup needed to recover to ${window.label}`;
        kept.add(backup, 'latest-full', reason);
        break;
      }
      between.push(backup);
    }
  }

  for (const backup of between) {
    kept.add(backup, 'after-latest-full', `a recovery to ${window.label} may start from it`);
  }
}

function windowsOf(input: TrackerInput, request: SweepRequest): Window[] {
  const { catalog, now } = input;
  if (request.kind === 'delete') {
    // What a user deletes by date is named by its own DATE, to the second, whatever state it holds.
    const covers = (backup: BackupRecord): boolean =>
      wholeSecond(Math.max(ownTimes(backup).startedAt, catalog.order.latestStart(backup, now))) >
      request.upTo;
    const isServedBy = (later: BackupRecord): boolean =>
      wholeSecond(ownTimes(later).startedAt) <= request.upTo;
    return [
      { from: request.upTo, label: 'the given date', covers, canAnchor: () => true, isServedBy },
    ];
  }

  const { policy } = request;
  const { days, walDays } = policy;
  const onlyPeriods = days === undefined && PERIODS.some((period) => policy[period] !== undefined);
  const generations = policy.generations ?? (onlyPeriods ? 1 : undefined);
  const windows: Window[] = [];

  if (generations !== undefined) {
    const label = `the start of the last ${generations === 1 ? 'generation' : `${generations} generations`}`;
    const own = generations - (input.laterFulls?.length ?? 0);
    windows.push({
      ...(own > 0 ? after(catalog, validatedFulls(catalog)[own - 1], label) : PRESENT),
      label,
      isServedBy: (_, rank) => rank === generations,
    });
  }

  if (days !== undefined) {
    windows.push(lastDays(input, days, `the start of the ${days}-day window`));
  }
  if (walDays !== undefined && windows.length > 0) {
    windows.push(lastDays(input, walDays, `the start of the ${walDays}-day WAL window`));
  }
  if (windows.length > 0) return windows;
  return [{ ...after(catalog, undefined, 'the beginning'), reason: 'no limit on backups is set' }];
}

function lastDays(input: TrackerInput, days: number, label: string): Window {
  const from = dayCutoff(input.now, days);
  return {
    from,
    label,
    covers: (backup) => input.catalog.order.latestStart(backup, input.now) >= from,
    // A FULL that was still running at the cutoff cannot be recovered to it.
    canAnchor: (backup) => latestEnd(input, backup) <= from,
    isServedBy: ({ endedAt }) => (endedAt ?? Infinity) <= from,
  };
}

/** Everything that follows a backup; without one, everything. */
function after(
  { backups, order }: Catalog,
  first: BackupRecord | undefined,
  label: string,
): Window {
  const later = new Set(first ? backups.slice(0, backups.indexOf(first)) : backups);
  return {
    from: first ? order.earliestStart(first) : -Infinity,
    label,
    covers: (backup) => later.has(backup),
    canAnchor: () => true,
    isServedBy: () => false,
  };
}
