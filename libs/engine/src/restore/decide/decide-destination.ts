import type { DestinationFacts } from '../observe/destination.js';
import type { RestoreRequest } from '../restore-request.js';

/**
 * Whose a directory is.
 *
 * - "empty": it holds no cluster, and is not known as the cluster's place.
 * - "cluster": it has been backed up.
 * - "member": it has not, but Patroni runs it, or it has taken over as the primary.
 * - "copy": a restore made it to run beside the cluster, and it neither archives nor has been backed up.
 * - "stranger": it has the cluster's system identifier, and nothing says that it is not a clone.
 */
export type Role = 'empty' | 'cluster' | 'member' | 'copy' | 'stranger';

/** The part of a request that bears on what is in the destination. */
export interface Intent {
  readonly makesCopy: boolean;
  readonly makesStandby: boolean;
  readonly trustDestination: boolean;
  readonly isMember: boolean;
  readonly discardOld: boolean;
  readonly delta: boolean;
  /** What this host has written is what the restore is to get away from, as with --as-of. */
  readonly ignoresLocalWal: boolean;
}

/** What becomes of the WAL that only the destination has. */
export type WalFate =
  /** It is saved in the repository, and replayed. On request, so is what earlier restores set aside. */
  | { readonly action: 'replay'; readonly isOnRequest: boolean }
  | { readonly action: 'set aside'; readonly since: 'as-of' | 'standby' | 'not the cluster' }
  | { readonly action: 'drop' };

/** What an undo is to put back, if there is room. */
export type OldClusterFate =
  | { readonly keeps: 'present' | 'earlier' }
  /** `why` is unset when the destination holds nothing. */
  | { readonly keeps: 'nothing'; readonly why?: string };

export interface DestinationDecision {
  readonly role: Role;
  /** Set when the restore must not go there. */
  readonly refusal?: 'copy over the cluster' | 'copy over a running server';
  readonly wal: WalFate;
  readonly oldCluster: OldClusterFate;
  /** What it links to is its own, though another backed-up directory links there too. */
  readonly ownsLinks: boolean;
  /** The restored cluster takes the place of the real one, and so does what an undo puts back. */
  readonly takesClustersPlace: boolean;
  /** What the journal is told of the timeline that the restore begins: that it is the cluster's, or a copy's. */
  readonly journal: 'restore' | 'copy' | 'nothing';
}

export function intentOf(request: RestoreRequest, ignoresLocalWal: boolean): Intent {
  return {
    makesCopy: request.copyPort !== undefined,
    makesStandby: request.standby !== undefined,
    trustDestination: request.trustDestination === true,
    isMember: request.isMember === true,
    discardOld: request.discardOld === true,
    delta: request.delta === true,
    ignoresLocalWal,
  };
}

/** The one place that says whose a destination is, and what a restore does with what it holds. */
export function decideDestination(facts: DestinationFacts, intent: Intent): DestinationDecision {
  const role = roleOf(facts, intent);
  const isOwn = (role === 'cluster' || role === 'member') && !intent.makesCopy;
  const wal = walFate(role, intent, isOwn);
  const takesClustersPlace = wal.action === 'replay' && !intent.makesCopy;

  return {
    role,
    refusal: refusalOf(facts, intent, role),
    wal,
    oldCluster: oldClusterFate(facts, intent, role),
    ownsLinks: isOwn,
    takesClustersPlace,
    journal: journalEntry(facts, intent, takesClustersPlace),
  };
}

function roleOf(facts: DestinationFacts, { isMember }: Intent): Role {
  const { occupied, backedUp, seenAsPrimary } = facts;
  // The path may have been backed up, but not with what it holds now.
  if (facts.copy === 'plain' && seenAsPrimary === 'never' && !isMember) return 'copy';
  // pg_rman trusted whichever directory it was given.
  const isBackedUp = backedUp === 'unknown' ? occupied : backedUp !== 'never';
  if (isBackedUp && facts.copy === 'none') return 'cluster';
  if (isMember || seenAsPrimary === 'of the living history') return 'member';
  return occupied ? 'stranger' : 'empty';
}

function refusalOf(
  facts: DestinationFacts,
  intent: Intent,
  role: Role,
): DestinationDecision['refusal'] {
  if (!intent.makesCopy) return undefined;
  // A directory that the cluster has moved away from may be put to other use.
  const isInUse =
    intent.isMember ||
    facts.copy === 'backed up elsewhere' ||
    facts.seenAsPrimary === 'of the living history' ||
    (role === 'cluster' && facts.backedUp === 'last');
  if (isInUse) return 'copy over the cluster';

  // A server that nothing shows to be a copy's may be production, such as a standby that was just promoted.
  return facts.isRunning && role !== 'copy' ? 'copy over a running server' : undefined;
}

function walFate(role: Role, intent: Intent, isOwn: boolean): WalFate {
  const { makesStandby, ignoresLocalWal } = intent;
  // A standby's primary may have gone another way than WAL that was never archived.
  if (!makesStandby && (intent.trustDestination || (isOwn && !ignoresLocalWal))) {
    return { action: 'replay', isOnRequest: intent.trustDestination };
  }
  if (role === 'copy') return { action: 'drop' };
  return {
    action: 'set aside',
    since: ignoresLocalWal ? 'as-of' : makesStandby ? 'standby' : 'not the cluster',
  };
}

function oldClusterFate(facts: DestinationFacts, intent: Intent, role: Role): OldClusterFate {
  const without = (why: string): OldClusterFate => ({ keeps: 'nothing', why });
  if (!facts.occupied) return { keeps: 'nothing' };
  if (intent.discardOld) return without('--discard-old is given');
  const isRefresh = role === 'copy' && intent.makesCopy;
  if (facts.kept === 'in force' || (isRefresh && facts.kept === 'superseded')) {
    return { keeps: 'earlier' };
  }
  if (isRefresh) return without('a copy is not kept');
  if (intent.delta) return without('--delta writes into the old files');
  if (facts.isHalfErased && facts.kept !== 'superseded') {
    return without('an interrupted restore has begun to erase the old cluster');
  }
  return { keeps: 'present' };
}

function journalEntry(
  { isBesideCluster }: DestinationFacts,
  { makesCopy, makesStandby, trustDestination }: Intent,
  takesClustersPlace: boolean,
): DestinationDecision['journal'] {
  // Neither begins a timeline that the repository will see.
  if (makesStandby || makesCopy) return 'nothing';
  if (isBesideCluster && !trustDestination) return 'copy';
  return takesClustersPlace ? 'restore' : 'nothing';
}
