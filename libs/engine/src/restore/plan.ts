import type { Catalog } from '#catalog/catalog';
import { timelineOfBackups } from '#catalog/restore-candidates';
import { PgmusterError, hasCode } from '#common/errors';
import { tablespaceFolder } from '#postgres/control-file';
import { formatLsn } from '#postgres/lsn';
import type { History } from '#postgres/timeline';

import type { Operation } from '../operation.js';
import { storedWal, type WalInventory } from '../wal/wal-inventory.js';
import { inspectDestination, type Destination } from './destination.js';
import { findRoute, type Route } from './find-route.js';
import type { RestoreRequest } from './restore-request.js';
import { planTablespaces, type PlannedTablespace } from './tablespaces.js';
import { addUnarchivedWal } from './unarchived-wal.js';

export interface RestorePlan extends Route {
  readonly request: RestoreRequest;
  readonly destination: Destination;
  /** The destination's timeline, unless that was a copy's own. */
  readonly formerTimeline: number | undefined;
  readonly history: History;
  readonly inventory: WalInventory;
  readonly tablespaces: readonly PlannedTablespace[];
}

/** Works out a restore, and proves its WAL and its destination. Changes nothing. */
export async function planRestore(op: Operation, request: RestoreRequest): Promise<RestorePlan> {
  const { repository } = op;
  const destination = await inspectDestination(op, request);
  op.pool.warmUp();

  // The catalog first: the WAL that it vouches for is then in the inventory, unless it is lost.
  const catalog = await repository.records.load();
  const inventory = await storedWal(repository);
  if (request.arclogPath !== undefined) await inventory.addArchiveDirectory(request.arclogPath);
  const isolated = await addUnarchivedWal(repository, inventory, destination.pgdata);

  const formerTimeline = isolated.has(destination.timeline ?? 0) ? undefined : destination.timeline;
  const history = chooseTimeline(request, catalog, inventory, formerTimeline);
  const later = laterTimelines(inventory, history);

  const { backupId, target } = request;
  const question = {
    catalog,
    inventory,
    history,
    point: target.point,
    backupId,
    pgdata: destination.pgdata,
  };
  const route = await findRoute(op, question).catch((error: unknown) => {
    if (later.length === 0 || !hasCode(error, 'TARGET_UNREACHABLE')) throw error;
    throw new PgmusterError(error.code, error.message, {
      facts: error.facts,
      hint: `${later.join(' ')} ${error.hint}`,
    });
  });

  const tablespaces = await planTablespaces({
    backup: route.chain[0]!,
    destination,
    mappings: request.tablespaceMappings ?? [],
    gather: request.copyPort !== undefined,
    created: route.journey.tablespaces,
    folderName: tablespaceFolder(repository.cluster),
  });

  const unreadable = catalog.unreadable.map((id) => `the record of backup ${id} cannot be read`);
  const warnings = [...unreadable, ...later, ...route.warnings];
  return {
    ...route,
    warnings,
    request,
    destination,
    formerTimeline,
    history,
    inventory,
    tablespaces,
  };
}

/** Never "latest" by default: a promoted test copy could take the restore to its own data. */
function chooseTimeline(
  { target, backupId }: RestoreRequest,
  catalog: Catalog,
  { histories }: WalInventory,
  formerTimeline: number | undefined,
): History {
  const ofNamedBackup =
    target.point.kind === 'immediate' ? catalog.get(backupId ?? null)?.wal?.timeline : undefined;
  const current = ofNamedBackup ?? formerTimeline ?? timelineOfBackups(catalog, target.point) ?? 1;
  const timeline =
    target.timeline === 'latest'
      ? Math.max(current, ...histories.keys())
      : (target.timeline ?? current);

  const history = histories.get(timeline);
  if (history) return history;
  if (catalog.backups.some(({ wal }) => wal?.timeline === timeline))
    return { timeline, ancestors: [] };

  const known = [...histories.keys()].sort((a, b) => a - b).join(', ');
  throw new PgmusterError('TIMELINE_NOT_FOUND', `there is no history of timeline ${timeline}`, {
    facts: { timeline, known },
    hint: `Choose a known timeline as the recovery target: ${known}.`,
  });
}

function laterTimelines({ histories }: WalInventory, chosen: History): string[] {
  const newest = histories.get(Math.max(...histories.keys()))!;
  const fork = newest.ancestors.at(-1);
  if (newest.timeline <= chosen.timeline || !fork) return [];

  return [
    `A LATER TIMELINE EXISTS: this restore follows timeline ${chosen.timeline}, but timeline ${newest.timeline} ` +
      `forked from ${fork.timeline} at ${formatLsn(fork.until)}. If the cluster went on there, give it, or "latest", as the target timeline.`,
  ];
}
