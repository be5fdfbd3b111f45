import type { Catalog } from '#catalog/catalog';
import { marksOf, type BackupMarks } from '#catalog/journal';
import type { LocalCluster } from '#catalog/living-history';
import { hasCode } from '#common/errors';
import { tablespaceFolder } from '#postgres/cluster/control-file';

import { askPrimary } from '../../history/ask-primary.js';
import { findLivingHistory } from '../../history/find-living.js';
import { lookAtLive } from '../../history/live-wal.js';
import type { Operation } from '../../operation.js';
import { availableWal, type WalInventory } from '../../wal/wal-inventory.js';
import type { Divergence } from '../observe/divergence.js';
import type { RestoreRequest } from '../restore-request.js';
import { isBeforeTransaction, withCleanStop } from './clean-stop.js';
import { planConfigHome, type ConfigHome } from './config-home.js';
import { withForeignWal } from './foreign-wal.js';
import { addUnarchivedWal, type OwnWal } from './own-wal.js';
import { planWarnings } from './plan-warnings.js';
import { assertTimelineIsNotReused } from './reused-timeline.js';
import { findSite, trustedTimeline, type Site } from './site.js';
import { planTablespaces, type PlannedTablespace } from './tablespaces.js';
import { findRoute } from './route/find-route.js';
import type { Route } from './route/route.js';

export interface RestorePlan extends Route, OwnWal, Site {
  readonly inventory: WalInventory;
  /** The timeline that the cluster is on, which need not be the target's. */
  readonly living: number;
  readonly marks: BackupMarks;
  readonly tablespaces: readonly PlannedTablespace[];
  readonly config: ConfigHome;
}

/**
 * Works out a restore, and proves its WAL and its destination. Changes nothing. The `rejected`
 * backups count as CORRUPT, which a read-only repository cannot note. With `startFrom`, only the
 * backup with that id is started from.
 */
export async function planRestore(
  op: Operation,
  request: RestoreRequest,
  rejected: readonly string[] = [],
  startFrom?: string,
): Promise<RestorePlan> {
  const { names } = op.repository.wal;
  try {
    return await plan(op, request, rejected, startFrom);
  } catch (error) {
    // A plan that holds has read its WAL. One that fails may have counted on a segment that is gone.
    if (!names.hasSkipped || !names.takesShortcuts || !hasCode(error, 'CORRUPT_DATA')) throw error;
    names.takesShortcuts = false;
    return plan(op, request, rejected, startFrom);
  }
}

async function plan(
  op: Operation,
  request: RestoreRequest,
  rejected: readonly string[],
  startFrom: string | undefined,
): Promise<RestorePlan> {
  const { repository } = op;
  const { target } = request;

  // The catalog first: the WAL that it vouches for is then in the inventory, unless it is lost.
  const stored = (await op.source.catalog()).withStatus(rejected, 'CORRUPT');
  const site = await findSite(op, request, stored);
  const { destination } = site;
  op.pool.warmUp();
  const reachesLive = request.part !== undefined || isBeforeTransaction(target.point);
  const live = reachesLive ? await lookAtLive(op, stored, request.part ?? {}) : undefined;
  const lookedAt = Date.now();
  const inventory = await availableWal(op);
  const own = await addUnarchivedWal(op.source, inventory, site, live?.files ?? []);
  await assertTimelineIsNotReused(site, inventory.histories);
  const { divergence } = own;
  const catalog = divergence?.isFollowed ? withoutArchiveSide(stored, divergence) : stored;

  const { lastRun } = destination;
  const ofDestination = trustedTimeline(site);
  const local = ofDestination === undefined ? undefined : { timeline: ofDestination, lastRun };
  const living = await findLivingHistory(op, catalog, {
    inventory,
    upstream: await primaryOfStandby(op, request, inventory),
    directory: local,
    live: live?.primary,
  });
  const timeline = divergence?.isFollowed ? divergence.timeline : target.timeline;
  // A running cluster that is to be replaced has just had its pg_wal read.
  const isRead = ofDestination === living.tip && lastRun.kind === 'running' && !divergence;
  const wholeAt = isRead ? lookedAt : request.streamedUntil;
  const question = {
    request: { ...request, target: { ...target, timeline } },
    catalog,
    inventory,
    living,
    ofDestination,
    startFrom,
    seenWhole: wholeAt === undefined ? undefined : { timeline: living.tip, at: wholeAt },
  };
  const found = await findRoute(op, question).catch((error: unknown) => {
    throw withForeignWal(error, site.decision, own);
  });
  const route = withCleanStop(found, request.pause ? { ...target, action: 'pause' } : target);

  const tablespaces = await planTablespaces({
    backup: route.chain[0]!,
    destination,
    mappings: request.tablespaceMappings ?? [],
    gather: request.copyPort !== undefined,
    created: request.part ? [] : route.replay.tablespaces,
    folderName: tablespaceFolder(repository.cluster),
  });

  const { content } = route.chain[0]!;
  const config = await planConfigHome(content, destination.pgdata, request);

  return {
    ...route,
    warnings: await planWarnings(op, question, route, { ...site, own, config }),
    ...site,
    ...own,
    inventory,
    living: living.history.timeline,
    marks: marksOf(stored.backups),
    tablespaces,
    config,
  };
}

/** With a fork in the repository, only the primary knows for sure which branch its standby needs. */
async function primaryOfStandby(
  op: Operation,
  { standby, target }: RestoreRequest,
  { histories }: WalInventory,
): Promise<LocalCluster | undefined> {
  const conninfo = standby?.primaryConninfo;
  if (!conninfo) return undefined;

  const primary = await askPrimary(op, conninfo);
  if (target.timeline !== undefined || histories.size <= 1) return undefined;
  return primary && histories.has(primary.timeline) ? primary : undefined;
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
