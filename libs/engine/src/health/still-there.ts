import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import { CATALOG_PREFIX, recordKey } from '#repository/layout';
import { listCatalog } from '#repository/records/catalog-listing';
import { latestOf } from '#repository/records/records';
import type { Repository } from '#repository/repository';

import { firstNeededSegment, missingObjects } from './chain-objects.js';
import type { RepositoryObservation } from './observe-repository.js';

/**
 * Whether all that a restore to the latest point needed at an earlier look is as it was. A reader
 * that only asks a bucket for what is new does not see an object go. This costs five requests, and
 * one more for each thousand objects since the last FULL.
 */
export async function isStillThere(
  repository: Repository,
  { latest, backups, coverage: { inventory }, findings }: RepositoryObservation,
): Promise<boolean> {
  await repository.assertPresent();
  const records = await listCatalog(repository.store, '', latest.map(({ id }) => id).sort()[0]);
  const known = new Set(backups.map(({ id }) => id));
  const newest = [...known].sort().at(-1) ?? '';
  // A record that has been put back lies before those that such a reader asks for.
  if (latestOf(records).some(([id]) => id < newest && !known.has(id))) return false;
  const first = firstNeededSegment(repository, latest);
  if (first === undefined) return true;

  const timeline = timelineOfName(first);
  const [missing, segments, histories] = await Promise.all([
    missingObjects(repository, latest),
    repository.wal.names.from(first),
    repository.wal.historyNames(),
  ]);

  const stored = new Set([...segments, ...histories]);
  const wal = [...inventory.files.values()].filter(
    ({ name, origin }) =>
      origin === 'archived' &&
      (walFileKind(name) === 'history' ? timelineOfName(name) >= timeline : name >= first),
  );
  return (
    missing[0] === findings.missing[0] &&
    wal.every(({ name }) => stored.has(name)) &&
    // A segment that has been put back closes a gap.
    segments.every(
      (name) =>
        walFileKind(name) !== 'segment' ||
        inventory.files.has(name) ||
        name > (wal.at(-1)?.name ?? ''),
    ) &&
    latest.every(({ id, revision }) =>
      records.has(recordKey(id, revision).slice(CATALOG_PREFIX.length)),
    )
  );
}
