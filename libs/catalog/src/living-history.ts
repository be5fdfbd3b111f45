import type { Lsn } from '#postgres/wal/lsn';
import { historyIn, type History } from '#postgres/wal/timeline';

import { hasContent, hasWalRange, holdsData, nameOf } from './backup-record.js';
import type { Catalog } from './catalog.js';
import { isBeyond, isSamePlace, type Sighting } from './journal.js';

/** When a server was last the primary, which decides whether it or the repository knows better. */
export type LastRun =
  /** It was found running as a primary at that time. */
  | { readonly kind: 'running'; readonly at: number }
  /** It ran as a primary until that time. */
  | { readonly kind: 'stopped'; readonly at: number }
  /** It is the running primary that a standby is told to follow. Nothing is more recent. */
  | { readonly kind: 'upstream' }
  /** A restore has written it, and it has not opened yet. Nothing is more recent. */
  | { readonly kind: 'restored' }
  /** Nothing dates its timeline, as with a standby. Any later timeline in the repository wins. */
  | { readonly kind: 'unknown' };

/** A server or a data directory that is known to be the cluster's own. */
export interface LocalCluster {
  readonly timeline: number;
  readonly lastRun: LastRun;
}

export interface Evidence {
  readonly catalog: Catalog;
  readonly histories: ReadonlyMap<number, History>;
  /** The timelines that have WAL of their own. */
  readonly written: ReadonlySet<number>;
  /** For each timeline, a position at which it is known to have a commit or a segment's start. */
  readonly reached: ReadonlyMap<number, Lsn>;
  readonly local?: LocalCluster;
}

export interface LivingHistory {
  readonly history: History;
  /** The timeline that a standby must follow: the last of `history`, or a child of it that has no WAL yet. */
  readonly tip: number;
  /** The timeline that the cluster was last seen or backed up on. Its heirs are only inferred. */
  readonly claimed: number;
  /** The evidence, as a clause. */
  readonly reason: string;
  /** The later timelines of which nothing says whether the cluster went on in them. */
  readonly unexplained: readonly number[];
  /** The later timelines that the cluster is known not to go on in, the latest first. */
  readonly left: readonly History[];
  /** The timelines up to this one existed when a restore was last undone; 0 without an undo. */
  readonly undoneUpTo: number;
}

/** Something that says "the cluster is on this timeline". */
interface Claim {
  readonly timeline: number;
  /** The timelines up to this one had forked by then, and so are not where the cluster went. */
  readonly outlived: number;
  readonly at: number;
  readonly reason: string;
}

/**
 * Decides which timeline the cluster went on in. It starts from the latest claim, and follows each
 * fork at which the parent ended. Where a parent went on beside its child, it stays with the parent.
 */
export function livingHistory(evidence: Evidence): LivingHistory {
  const { catalog, histories, written } = evidence;
  const historyOf = (timeline: number): History => historyIn(histories, timeline);
  const copies = catalog.journal.sightings
    .filter(({ kind }) => kind === 'copy')
    .map((sighting) => timelineBegunBy(sighting, evidence));

  const claim = latestClaim(evidence);
  const isOpen = ({ timeline }: History): boolean =>
    timeline > claim.outlived && !copies.includes(timeline);
  const leadsToWal = ({ timeline }: History): boolean =>
    written.has(timeline) ||
    [...written].some((later) => historyOf(later).ancestors.some((a) => a.timeline === timeline));

  let history = historyOf(claim.timeline);
  let reason = claim.reason;
  for (;;) {
    const parent = history.timeline;
    const heirs = [...histories.values()]
      .filter((child) => child.ancestors.at(-1)?.timeline === parent && isOpen(child))
      .filter((child) => parentEnded(child, evidence) && leadsToWal(child));
    if (heirs.length !== 1) break;
    history = heirs[0]!;
    reason = `timeline ${parent} ended where it forked`;
  }

  const tip = history.timeline;
  // A timeline that has archived nothing yet holds just what its parent ended with.
  while (!leadsToWal(history) && parentEnded(history, evidence)) {
    reason = `timeline ${history.timeline}, which follows it, has no WAL yet`;
    history = historyOf(history.ancestors.at(-1)!.timeline);
  }

  const later = [...histories.values()].filter(({ timeline }) => timeline > tip);
  const unexplained = later.filter(isOpen).map(({ timeline }) => timeline);
  const left = later
    .filter((other) => !isOpen(other) && other.ancestors.length > 0)
    .sort((a, b) => b.timeline - a.timeline);
  const undos = catalog.journal.sightings.filter(({ kind }) => kind === 'undo');
  const undoneUpTo = Math.max(0, ...undos.map(({ known }) => known));
  return { history, tip, claimed: claim.timeline, reason, unexplained, left, undoneUpTo };
}

function parentEnded({ ancestors }: History, { catalog, reached }: Evidence): boolean {
  const fork = ancestors.at(-1);
  if (!fork || ancestors.at(-2)?.overstated) return false;

  const isBackedUpLater = catalog.backups
    .filter(hasWalRange)
    .filter(({ status }) => status !== 'ERROR')
    .some(({ wal }) => wal.timeline === fork.timeline && wal.stop > fork.until);
  return !isBackedUpLater && (reached.get(fork.timeline) ?? -1n) < fork.until;
}

const WITNESSES: Record<LastRun['kind'], string> = {
  running: "the cluster's running server",
  stopped: "the cluster's data directory",
  upstream: 'the primary that the standby follows',
  restored: "the cluster's data directory",
  unknown: "the cluster's data directory",
};

function latestClaim(evidence: Evidence): Claim {
  const { catalog, local } = evidence;
  const backups = catalog.backups.filter(holdsData).filter(hasWalRange);
  const [sighting, sighted] =
    catalog.journal.sightings
      .map((one) => [one, claimOf(one, evidence)] as const)
      .findLast(([, claim]) => claim !== undefined) ?? [];

  const backup = backups.find((one) => !sighting || isBeyond(one, sighting.marks));
  const stored: Claim =
    backup && backup.wal.timeline !== sighted?.timeline
      ? {
          timeline: backup.wal.timeline,
          outlived: 0,
          at: catalog.order.earliestStart(backup),
          reason: `the newest backup, ${nameOf(backup)}, is on it`,
        }
      : sighted
        ? { ...sighted, at: Math.max(sighted.at, backup?.startedAt ?? 0) }
        : { timeline: 1, outlived: 0, at: 0, reason: 'there is no backup' };

  if (!local) return stored;

  // A former primary that was stopped before its successor was seen knows nothing of that one.
  const { timeline, lastRun } = local;
  const at = timeOf(lastRun);
  if (stored.timeline > timeline && stored.at > at) return stored;

  const isRunning = lastRun.kind === 'running' || lastRun.kind === 'upstream';
  return {
    timeline,
    outlived: isRunning ? Infinity : stored.timeline === timeline ? stored.outlived : 0,
    at,
    reason: `${WITNESSES[lastRun.kind]} is on it`,
  };
}

function timeOf(lastRun: LastRun): number {
  if ('at' in lastRun) return lastRun.at;
  return lastRun.kind === 'unknown' ? 0 : Infinity;
}

function claimOf(sighting: Sighting, evidence: Evidence): Claim | undefined {
  const { kind, timeline, known, host, at } = sighting;
  const { journal, backups } = evidence.catalog;

  switch (kind) {
    case 'copy':
      return undefined;
    case 'undo':
      return { timeline, outlived: known, at, reason: `a restore was undone on ${host}` };
    case 'restore': {
      const begun = timelineBegunBy(sighting, evidence);
      const reason = `a restore in place on ${host} began it`;
      return begun === undefined ? undefined : { timeline: begun, outlived: 0, at, reason };
    }
    case 'primary': {
      const isContested = journal.sightings.some(
        (other) =>
          other.kind === kind &&
          other.known === known &&
          other.timeline !== timeline &&
          !isSamePlace(other, sighting),
      );
      const reason = `the primary on ${host} was seen on it`;
      return isContested ? undefined : { timeline, outlived: known, at, reason };
    }
    case 'archiver': {
      // A standby that is backed up can be promoted for a test while its primary goes on.
      const source = backups.filter(hasContent).find(holdsData)?.content.source;
      const wasStandby = journal.sources.some((one) => isSamePlace(one, sighting) && one.standby);
      if (!source || !isSamePlace(source, sighting) || wasStandby) return undefined;
      return { timeline, outlived: 0, at, reason: `the backed-up server on ${host} archives it` };
    }
  }
}

/** The first timeline since a restore that forks where that was to land, and that no other place archived. */
function timelineBegunBy(restore: Sighting, { catalog, histories }: Evidence): number | undefined {
  const { from = 0n, to = null } = restore.landing ?? {};
  const isOthers = (timeline: number): boolean =>
    catalog.journal.sightings.some(
      (one) => one.kind === 'archiver' && one.timeline === timeline && !isSamePlace(one, restore),
    );

  return [...histories.values()]
    .filter(({ timeline, ancestors }) => {
      const fork = ancestors.at(-1);
      if (timeline <= restore.known || fork?.timeline !== restore.timeline) return false;
      return fork.until >= from && fork.until <= (to ?? fork.until) && !isOthers(timeline);
    })
    .map(({ timeline }) => timeline)
    .sort((a, b) => a - b)[0];
}
