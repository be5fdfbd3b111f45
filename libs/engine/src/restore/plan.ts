import { stat } from 'node:fs/promises';

import { describeDamage } from '#catalog/page-damage';
import { PgmusterError, hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import { tablespaceFolder } from '#postgres/control-file';
import type { History } from '#postgres/timeline';

import type { Operation } from '../operation.js';
import { availableWal, lostHistoryError, type WalInventory } from '../wal/wal-inventory.js';
import type { LooseWal } from '../wal/wal-source.js';
import { withCleanStop } from './clean-stop.js';
import { planConfigHome, type ConfigHome } from './config-home.js';
import { inspectDestination, type Destination } from './destination.js';
import { findRoute, type Route } from './find-route.js';
import type { RestoreRequest } from './restore-request.js';
import { planTablespaces, type PlannedTablespace } from './tablespaces.js';
import { assertTimeIsOnTimeline, chooseTimeline, laterTimelineWarning } from './timeline-choice.js';
import { FOREIGN_WAL, addUnarchivedWal } from './unarchived-wal.js';

export interface RestorePlan extends Route {
  readonly request: RestoreRequest;
  readonly destination: Destination;
  readonly history: History;
  readonly inventory: WalInventory;
  /** The files in the destination's pg_wal that are nowhere else. */
  readonly unarchived: readonly LooseWal[];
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
  const { repository } = op;
  const { backupId, target } = request;

  // The catalog first: the WAL that it vouches for is then in the inventory, unless it is lost.
  const catalog = (await repository.records.load()).withStatus(rejected, 'CORRUPT');
  const destination = await inspectDestination(op, request, catalog);
  op.pool.warmUp();
  const inventory = await availableWal(op);
  const unarchived = await addUnarchivedWal(
    repository,
    inventory,
    destination,
    request.standby !== undefined,
  );

  const history = chooseTimeline(request, catalog, inventory, destination.timeline);
  const later = laterTimelineWarning(inventory, history);
  const question = { catalog, inventory, history, point: target.point, backupId };
  const found = await findRoute(op, question).catch((error: unknown) => {
    if (later === undefined || !hasCode(error, 'TARGET_UNREACHABLE')) throw error;
    throw new PgmusterError(error.code, error.message, {
      facts: error.facts,
      hint: `${later} ${error.hint}`,
    });
  });
  if (target.timeline === undefined) {
    await assertTimeIsOnTimeline(op, inventory, history, target.point, found);
  }
  const route = withCleanStop(found, target);

  const tablespaces = await planTablespaces({
    backup: route.chain[0]!,
    destination,
    mappings: request.tablespaceMappings ?? [],
    gather: request.copyPort !== undefined,
    created: route.journey.tablespaces,
    folderName: tablespaceFolder(repository.cluster),
  });

  const { content } = route.chain[0]!;
  const config = await planConfigHome(content, destination.pgdata, request.pgconfPath);

  const warnings = [
    ...catalog.unreadable.map((id) => `the record of backup ${id} cannot be read`),
    later,
    ...inventory
      .lostHistories(catalog)
      .filter(({ timeline }) => timeline > history.timeline)
      .map((lost) => `A LATER TIMELINE EXISTS: ${lostHistoryError(lost).message}`),
    await missingArchiveWarning(op),
    foreignWalWarning(request, destination, unarchived),
    ...route.warnings,
    config.warning,
    ...describeDamage(content.damage).map((line) => `the backup has an ${line}`),
  ].filter((warning) => warning !== undefined);
  return {
    ...route,
    warnings,
    request,
    destination,
    history,
    inventory,
    unarchived,
    tablespaces,
    config,
  };
}

async function missingArchiveWarning({ arclogPath }: Operation): Promise<string | undefined> {
  if (arclogPath === undefined || (await ifExists(stat(arclogPath)))) return undefined;
  return `ARCLOG_PATH, "${arclogPath}", does not exist: WAL that was only there is not replayed`;
}

function foreignWalWarning(
  { standby }: RestoreRequest,
  { trusted, marker }: Destination,
  unarchived: readonly LooseWal[],
): string | undefined {
  if (trusted || marker?.copy || unarchived.length === 0) return undefined;
  if (standby) {
    return `the destination's unarchived WAL is moved to ${FOREIGN_WAL}; a standby gets WAL from its primary`;
  }
  return (
    `the destination is not a directory that was backed up, so its unarchived WAL is moved to ${FOREIGN_WAL} and not replayed. ` +
    'If it is the real cluster, such as a promoted standby, restore with --trust-destination.'
  );
}
