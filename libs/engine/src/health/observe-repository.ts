import { isUsable, ownTimes, type DataBackup } from '#catalog/backup-record';
import { summarize, type BackupSummary } from '#catalog/backup-summary';
import { isOnPath } from '#catalog/catalog';
import { sortCorrupt } from '#catalog/health/corrupt-backups';
import type { RepositoryFindings, RepositoryState } from '#catalog/health/evidence';
import { journalDamageWarning } from '#catalog/journal';
import { SECOND } from '#common/units';
import type { Repository } from '#repository/repository';

import { knownCoverage, summarizeTimelines, type Coverage } from '../history/coverage.js';
import type { Operation } from '../operation.js';
import { lostHistoryError } from '../wal/wal-inventory.js';
import {
  emptySegments,
  firstNeededSegment,
  latestChains,
  missingObjects,
} from './chain-objects.js';

const MAX_NAMED_OBJECTS = 3;

export interface RepositoryObservation extends RepositoryState {
  readonly lastBackup: BackupSummary | null;
  readonly findings: RepositoryFindings;
  /** Newest first. */
  readonly backups: readonly BackupSummary[];
  /** What all this was worked out from. */
  readonly coverage: Coverage;
  /** The backups that a restore to the latest point reads. */
  readonly latest: readonly DataBackup[];
}

/**
 * Reads what the judge asks of a repository, and writes nothing. `handedOver` is the last WAL file
 * that the server was done with, as seen before this call.
 */
export async function observeRepository(
  op: Pick<Operation, 'repository' | 'arclogPath'>,
  handedOver: string | null,
): Promise<RepositoryObservation> {
  const { repository } = op;
  const coverage = await knownCoverage(op);
  const { catalog, inventory } = coverage;
  // The bare mount point of a repository that has gone looks like one without backups.
  if (repository.capabilities.mayLookEmpty || catalog.backups.length === 0) {
    await repository.assertPresent();
  }

  const living = coverage.timelines.find(({ isLiving }) => isLiving)?.history;
  const chain = catalog.newestValidChain((tip) => !living || isOnPath(tip, living)) ?? [];
  const latest = latestChains(catalog, living);
  const timelines = await summarizeTimelines(op, coverage);
  const backups = catalog.backups.map(summarize);
  const lastBackupId = chain[0]?.id ?? null;
  const full = chain.length > 0 ? ownTimes(chain.at(-1)!) : undefined;
  const lost = inventory.lostHistories(catalog).map(lostHistoryError)[0];
  const first = firstNeededSegment(repository, latest);
  const missing = [
    ...(await confirmedMissing(repository, latest)),
    ...(await emptySegments(repository, inventory, first)),
  ];
  const hasArrived = async (name: string): Promise<boolean> =>
    // The server was seen before the newest backup, whose retention may have removed this.
    name < (first ?? '') ||
    inventory.files.has(name) ||
    (await repository.stream.names()).includes(name) ||
    // A stream may have stored the whole segment, and removed its pieces, since the inventory.
    (await repository.wal.storedSize(name)) !== undefined;

  return {
    lastBackup: backups.find(({ id }) => id === lastBackupId) ?? null,
    timelines,
    corrupt: backups.filter(({ status }) => status === 'CORRUPT').length,
    findings: {
      systemIdentifier: String(repository.cluster.systemIdentifier),
      needs: { format: repository.format, features: repository.description?.features ?? [] },
      lastBackupId,
      fullSeconds: full?.endedAt ? Math.max(0, full.endedAt - full.startedAt) / SECOND : 0,
      corrupt: sortCorrupt(backups, lastBackupId, timelines),
      missing: missing.slice(0, MAX_NAMED_OBJECTS),
      lostHistory: lost ? { message: lost.message, hint: lost.hint } : null,
      journalDamage: journalDamageWarning(catalog.journal) ?? null,
      notArrived: handedOver === null || (await hasArrived(handedOver)) ? null : handedOver,
    },
    backups,
    coverage,
    latest,
  };
}

/** Retention may have removed a chain since the catalog was read. That changes the records first. */
async function confirmedMissing(
  repository: Repository,
  backups: readonly DataBackup[],
): Promise<string[]> {
  if ((await missingObjects(repository, backups)).length === 0) return [];
  await repository.records.haveChanged();
  const catalog = await repository.records.load();
  const remaining = backups.filter(({ id }) => {
    const record = catalog.get(id);
    return record && isUsable(record);
  });
  return missingObjects(repository, remaining);
}
