import { stat } from 'node:fs/promises';
import { hostname } from 'node:os';

import { sourcesOn, type Catalog } from '#catalog/catalog';
import { marksOf, type BackupMarks } from '#catalog/journal';
import { describeDamage } from '#catalog/page-damage';
import { hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import { tablespaceFolder } from '#postgres/cluster/control-file';

import { findLivingHistory, runningSource } from '../../history/find-living.js';
import { lookAtLive } from '../../history/live-wal.js';
import type { Operation } from '../../operation.js';
import { availableWal, lostHistoryError, type WalInventory } from '../../wal/wal-inventory.js';
import type { LooseWal } from '../../wal/wal-source.js';
import { refuseDestination } from '../destination/destination-guards.js';
import { inspectDestination, type Destination } from '../destination/destination.js';
import { assertTimelineIsNotReused } from '../destination/reused-timeline.js';
import { describeDivergence, type Divergence } from '../destination/divergence.js';
import {
  ASIDE_FOLDERS,
  addUnarchivedWal,
  isWorthKeeping,
  type OwnWal,
} from '../destination/unarchived-wal.js';
import type { RestoreRequest } from '../restore-request.js';
import {
  formerPrimaryWarning,
  laterTimelineWarning,
  youngerBranchWarning,
} from './branch-warnings.js';
import { isBeforeTransaction, withCleanStop } from './clean-stop.js';
import { lastCommitTime } from './clock-jumps.js';
import { planConfigHome, type ConfigHome } from './config-home.js';
import { planTablespaces, type PlannedTablespace } from './tablespaces.js';
import { chooseWay, type Way } from './timeline-choice.js';

export interface RestorePlan extends Way, OwnWal {
  readonly request: RestoreRequest;
  readonly destination: Destination;
  readonly inventory: WalInventory;
  /** The timeline that the cluster is on, which need not be the target's. */
  readonly living: number;
  /** The cluster is running on this host, in another directory. */
  readonly isBesideCluster: boolean;
  readonly marks: BackupMarks;
  readonly tablespaces: readonly PlannedTablespace[];
  readonly config: ConfigHome;
}

/**
 * Works out a restore, and proves its WAL and its destination. Changes nothing. The `rejected`
 * backups count as CORRUPT, which a read-only repository cannot note.
 */
export async function planRestore(
  op: Operation,
  request: RestoreRequest,
  rejected: readonly string[] = [],
): Promise<RestorePlan> {
  const { names } = op.repository.wal;
  try {
    return await plan(op, request, rejected);
  } catch (error) {
    // A plan that holds has read its WAL. One that fails may have counted on a segment that is gone.
    if (!names.hasSkipped || !names.takesShortcuts || !hasCode(error, 'CORRUPT_DATA')) throw error;
    names.takesShortcuts = false;
    return plan(op, request, rejected);
  }
}

async function plan(
  op: Operation,
  request: RestoreRequest,
  rejected: readonly string[],
): Promise<RestorePlan> {
  const { repository } = op;
  const { target } = request;

  // The catalog first: the WAL that it vouches for is then in the inventory, unless it is lost.
  const stored = (await repository.records.load()).withStatus(rejected, 'CORRUPT');
  const destination = await inspectDestination(op, request, stored);
  assertCopyIsElsewhere(request, destination, stored);
  op.pool.warmUp();
  const reachesLive = request.part !== undefined || isBeforeTransaction(target.point);
  const live = reachesLive ? await lookAtLive(op, stored, request.part ?? {}) : undefined;
  const inventory = await availableWal(op);
  const own = await addUnarchivedWal(
    repository,
    inventory,
    destination,
    request,
    live?.files ?? [],
  );
  await assertTimelineIsNotReused(destination, inventory.histories);
  const { divergence } = own;
  const catalog = divergence?.isFollowed ? withoutArchiveSide(stored, divergence) : stored;

  const { timeline: ofDestination, lastRanAt } = destination;
  const local =
    ofDestination === undefined
      ? undefined
      : { timeline: ofDestination, lastRanAt, isRunning: false };
  const living = await findLivingHistory(repository, catalog, inventory, local ?? live?.primary);
  const timeline = divergence?.isFollowed ? divergence.timeline : target.timeline;
  const way = await chooseWay(op, {
    request: { ...request, target: { ...target, timeline } },
    catalog,
    inventory,
    living,
    ofDestination,
  });
  const route = { ...way, ...withCleanStop(way, target) };
  const { history } = route;
  // A target from before a fork of the living history is in no doubt about the branch.
  const isInLivingPast =
    timeline === undefined &&
    living.history.ancestors.some(
      (one) => one.timeline === history.timeline && route.replay.last!.lsn < one.until,
    );

  const tablespaces = await planTablespaces({
    backup: route.chain[0]!,
    destination,
    mappings: request.tablespaceMappings ?? [],
    gather: request.copyPort !== undefined,
    created: request.part ? [] : route.replay.tablespaces,
    folderName: tablespaceFolder(repository.cluster),
  });

  const { content } = route.chain[0]!;
  const config = await planConfigHome(content, destination.pgdata, request.pgconfPath);

  const isUndone = (later: number): boolean =>
    timeline === undefined &&
    catalog.journal.sightings.some(({ kind, known }) => kind === 'undo' && later <= known);
  const warnings = [
    ...catalog.unreadable.map((id) => `the record of backup ${id} cannot be read`),
    await laterTimelineWarning(op, inventory, isInLivingPast ? living.history : history, isUndone),
    timeline === undefined && route.point.kind === 'end'
      ? await youngerBranchWarning(op, inventory, history, lastCommitTime(route))
      : undefined,
    timeline === undefined && !isInLivingPast && history.timeline === living.history.timeline
      ? await formerPrimaryWarning(op, inventory, history, ofDestination)
      : undefined,
    divergence && isWorthKeeping(divergence)
      ? describeDivergence(divergence, divergence.asideFolder, divergence.isFollowed)
      : undefined,
    ...destination.warnings,
    ...inventory
      .lostHistories(catalog)
      .filter(({ timeline }) => timeline > history.timeline)
      .map((lost) => `A LATER TIMELINE EXISTS: ${lostHistoryError(lost).message}`),
    await missingArchiveWarning(op),
    foreignWalWarning(op, request, destination, own.unarchived),
    ...route.warnings,
    config.warning,
    ...describeDamage(content.damage).map((line) => `the backup has an ${line}`),
  ].filter((warning) => warning !== undefined);
  return {
    ...route,
    warnings,
    request,
    destination,
    ...own,
    inventory,
    living: living.history.timeline,
    isBesideCluster: (await runningSource(repository, catalog)) !== undefined,
    marks: marksOf(stored.backups),
    tablespaces,
    config,
  };
}

/** A copy has no archiving and another port, which the cluster itself must never get. */
function assertCopyIsElsewhere(
  { copyPort }: RestoreRequest,
  { pgdata, marker }: Destination,
  catalog: Catalog,
): void {
  if (copyPort === undefined || marker?.copy || sourcesOn(catalog, hostname())[0] !== pgdata) {
    return;
  }
  throw refuseDestination(
    `"${pgdata}" is the cluster's own data directory, and no place for a copy`,
    { pgdata },
    'Give the copy a new directory with -D.',
  );
}

/** The backups that were taken after the two sides parted are not of the destination's past. */
function withoutArchiveSide(catalog: Catalog, { timeline, from }: Divergence): Catalog {
  const later = catalog.backups.filter(
    ({ wal }) => wal?.timeline === timeline && (wal.stop ?? wal.start) > from,
  );
  return catalog.withStatus(
    later.map(({ id }) => id),
    'ERROR',
  );
}

async function missingArchiveWarning({
  arclogPath,
  unreadArclogPath,
}: Operation): Promise<string | undefined> {
  if (unreadArclogPath !== undefined) {
    return `with --as-of, the WAL in ARCLOG_PATH, "${unreadArclogPath}", is not replayed`;
  }
  if (arclogPath === undefined || (await ifExists(stat(arclogPath)))) return undefined;
  return `ARCLOG_PATH, "${arclogPath}", does not exist: WAL that was only there is not replayed`;
}

function foreignWalWarning(
  { repository }: Operation,
  { standby }: RestoreRequest,
  { trusted, marker }: Destination,
  unarchived: readonly LooseWal[],
): string | undefined {
  if (trusted || marker?.copy || unarchived.length === 0) return undefined;
  if (repository.isPast) {
    return `with --as-of only the bucket's WAL is replayed; the destination's later WAL is moved to pg_wal/${ASIDE_FOLDERS.foreign}`;
  }
  if (standby) {
    return `the destination's unarchived WAL is moved to pg_wal/${ASIDE_FOLDERS.foreign}; a standby gets WAL from its primary`;
  }
  return (
    `the destination is not a directory that was backed up, so its unarchived WAL is moved to pg_wal/${ASIDE_FOLDERS.foreign} and not replayed. ` +
    'If it is the real cluster, such as a promoted standby, restore with --trust-destination.'
  );
}
