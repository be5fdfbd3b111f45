import { wholeSecond } from '#common/time';
import type { History } from '#postgres/timeline';

import { holdsData, isUsable, type BackupRecord } from './backup-record.js';
import { isOnPath, isValidated, type Catalog } from './catalog.js';
import { dayCutoff, type RetentionPolicy } from './retention-policy.js';

export interface TimelineActivity {
  readonly history: History;
  /** When the timeline's newest stored segment was written. Null when it has none. */
  readonly lastWalAt: number | null;
}

/** Everything that a decision rests on. */
export interface TrackerInput {
  readonly catalog: Catalog;
  readonly timelines: readonly TimelineActivity[];
  /** The backups that a running operation reads. */
  readonly held: ReadonlySet<string>;
  readonly now: number;
}

export type RemovalRequest =
  | { readonly kind: 'delete'; readonly upTo: number; readonly force: boolean }
  | { readonly kind: 'retention'; readonly policy: RetentionPolicy };

export type Verdict =
  | 'recent'
  | 'latest-full'
  | 'after-latest-full'
  | 'last-chain'
  | 'last-clean-chain'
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
}

type Ruling = Pick<Decision, 'verdict' | 'reason'>;

/** A promise that every moment from `from` on stays restorable. */
interface Window {
  readonly from: number;
  readonly label: string;
  /** Whether the backup began inside the window. */
  covers(backup: BackupRecord): boolean;
  /** Whether a FULL that began before the window can serve the window's start. */
  canAnchor(backup: BackupRecord): boolean;
}

/** Decides, with a reason, the fate of each backup that is not yet DELETED. Newest first. */
export function planRemoval(input: TrackerInput, request: RemovalRequest): Decision[] {
  const { catalog } = input;
  const windows = windowsOf(input, request);
  const force = request.kind === 'delete' && request.force;
  const kept = new Kept(catalog);

  if (!force) {
    for (const window of windows) keepAnchors(input, window, kept);
    const [lastTip] = catalog.newestValidChain() ?? [];
    if (lastTip) kept.add(lastTip, 'last-chain', 'it ends the last chain that can be restored');
    const [cleanTip] = catalog.newestValidChain(({ content }) => content.damage === null) ?? [];
    if (cleanTip) {
      kept.add(cleanTip, 'last-clean-chain', 'it is the last backup without damaged pages');
    }
  }
  keepUntouchable(input, kept);

  const recent = new Map<string, Ruling>();
  for (const backup of catalog.backups) {
    const window = windows.find((candidate) => candidate.covers(backup));
    if (window) {
      recent.set(backup.id, { verdict: 'recent', reason: `it began after ${window.label}` });
    }
  }
  if (!force) for (const [id, { reason }] of recent) kept.add(catalog.get(id)!, 'recent', reason);
  kept.addDependencies();

  const doomed = (backup: BackupRecord): boolean => !kept.get(backup) && !recent.has(backup.id);
  const decide = (backup: BackupRecord): Decision => {
    const ruling = recent.get(backup.id) ?? kept.get(backup);
    if (!ruling) {
      const reason = `nothing after ${windows.map(({ label }) => label).join(' or ')} needs it`;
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

export function isPinned({ pin }: BackupRecord, now: number): boolean {
  return pin !== null && (pin.until === null || pin.until > now);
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
      const parent = holdsData(child) ? this.catalog.get(child.parentId) : undefined;
      if (parent) this.add(parent, 'dependency', `${child.id} depends on it`);
    }
  }
}

function keepUntouchable(input: Omit<TrackerInput, 'timelines'>, kept: Kept): void {
  for (const backup of input.catalog.backups.filter(holdsData)) {
    if (isPinned(backup, input.now)) kept.add(backup, 'pinned', 'it is pinned');
    if (backup.status === 'RUNNING') kept.add(backup, 'in-use', 'it is being written');
    if (input.held.has(backup.id)) kept.add(backup, 'in-use', 'a running operation reads it');
  }
}

/** On each timeline that reaches into the window, keeps the FULL that serves its start. */
function keepAnchors(input: TrackerInput, window: Window, kept: Kept): void {
  const earlier = input.catalog.backups.filter(
    (backup) => isUsable(backup) && !window.covers(backup),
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

/** The timelines that were written to since `from`; failing that, the last one written to. */
function livingTimelines({ catalog, timelines }: TrackerInput, from: number): History[] {
  const active = new Map(timelines.map((entry) => [entry.history.timeline, entry.lastWalAt]));
  const histories = new Map(timelines.map(({ history }) => [history.timeline, history]));

  for (const { wal, startedAt, endedAt } of catalog.backups.filter(holdsData)) {
    if (!wal) continue;
    active.set(wal.timeline, Math.max(active.get(wal.timeline) ?? 0, endedAt ?? startedAt));
    if (!histories.has(wal.timeline)) {
      histories.set(wal.timeline, { timeline: wal.timeline, ancestors: [] });
    }
  }

  const threshold = Math.min(from, Math.max(...[...active.values()].map((time) => time ?? 0)));
  const newest = Math.max(...histories.keys());
  return [...histories.values()].filter(({ timeline }) => {
    const time = active.get(timeline) ?? null;
    // A timeline that has only just begun has a history and no WAL yet.
    return time === null ? timeline === newest : time >= threshold;
  });
}

function windowsOf({ catalog, now }: TrackerInput, request: RemovalRequest): Window[] {
  if (request.kind === 'delete') return [sinceBackupsUpTo(request.upTo, 'the given date')];

  const { generations, days } = request.policy;
  const windows: Window[] = [];

  if (generations !== undefined) {
    const fulls = catalog.backups.filter((backup) => backup.mode === 'full' && isValidated(backup));
    const oldestKept = fulls[generations - 1]?.startedAt ?? -Infinity;
    const label = `the start of the last ${generations === 1 ? 'generation' : `${generations} generations`}`;
    windows.push(sinceBackupsUpTo(oldestKept, label));
  }

  if (days !== undefined) {
    const from = dayCutoff(now, days);
    windows.push({
      from,
      label: `the start of the ${days}-day window`,
      covers: ({ startedAt }) => startedAt >= from,
      // A FULL that was still running at the cutoff cannot be recovered to it.
      canAnchor: ({ endedAt }) => endedAt !== null && endedAt <= from,
    });
  }
  return windows.length > 0 ? windows : [sinceBackupsUpTo(-Infinity, 'the beginning')];
}

/** Backups are named by their start to the second, so `date` includes that whole second. */
function sinceBackupsUpTo(date: number, label: string): Window {
  return {
    from: date,
    label,
    covers: ({ startedAt }) => wholeSecond(startedAt) > date,
    canAnchor: () => true,
  };
}
