import { isUsable } from '#catalog/backup-record';
import { mapConcurrently } from '#common/concurrency';
import { PgmusterError } from '#common/errors';
import { formatIsoTime } from '#common/time';
import { LEASES_PREFIX, manifestKey } from '#repository/layout';
import { wantedLocks } from '#repository/object-lock/extend-locks';
import { objectsNeededBy } from '#repository/object-lock/needed-objects';
import type { Repository } from '#repository/repository';

import type { Operation } from '../operation.js';
import { attempt, outcomeOf, type Finding, type Outcome } from './finding.js';

const SAMPLED_BACKUPS = 32;

/** Judges a bucket's locks and lifecycle rules, if it has any that concern the repository. */
export async function findBucket(op: Operation, repository: Repository): Promise<Finding[]> {
  const finding = await attempt(op, 'bucket', async () => (await checkBucket(repository)) ?? '');
  return finding.message === '' ? [] : [finding];
}

async function checkBucket(repository: Repository): Promise<Outcome | undefined> {
  const { objectLock } = repository;
  if (!objectLock.versioning) return undefined;
  const [days, { locks, locksByDefault, versioning, lifecycle }] = await Promise.all([
    objectLock.days(),
    objectLock.versioning.rules(),
  ]);
  const harmful =
    lifecycle?.harmful.filter(({ prefix }) => !prefix.startsWith(LEASES_PREFIX)) ?? [];
  const hasVersions = versioning === 'enabled' || versioning === 'suspended';
  if (days === undefined && !hasVersions && harmful.length === 0) return undefined;

  if (days !== undefined && locks === false) throw objectLock.cannotLock();
  if (days !== undefined) await assertLocked(repository, days);
  const freed = lifecycle?.oldVersionDays;
  return outcomeOf(
    [
      ...harmful.map(({ id, effect }) => [
        `the lifecycle rule "${id}" ${effect}, whether a backup needs them or not`,
        `Take the repository out of "${id}", and leave deleting to retention.`,
      ]),
      versioning === 'suspended' && [
        'its versioning is suspended, so --as-of cannot read what has been replaced or deleted since',
        'Enable versioning again.',
      ],
      ...(lifecycle?.archiving ?? []).map(({ id, effect }) => [
        `the lifecycle rule "${id}" ${effect}, where --as-of cannot read them`,
        `Take that transition out of "${id}", or expect to wait hours for S3 to restore them.`,
      ]),
      versioning !== 'off' &&
        freed === null && [
          'no lifecycle rule removes old versions, so a delete never frees space',
          'Add one that expires noncurrent versions and delete markers under the prefix.',
        ],
      lifecycle === undefined && [
        'the lifecycle rules cannot be read',
        'Allow s3:GetLifecycleConfiguration.',
      ],
      locksByDefault && [
        'the bucket locks every object by default, leases too',
        'Remove its default retention: --lock-days locks what is needed, for as long as it is.',
      ],
      locks === true &&
        !locksByDefault &&
        days === undefined && [
          'the bucket can lock, but this repository locks nothing',
          'If it was made with --lock-days, somebody has removed its lock.json. "pgmuster mirror --lock-days N" makes one that does.',
        ],
    ],
    `${days === undefined ? 'it keeps versions' : `what a backup needs is locked for ${days} day(s) after it`}, and old versions go ${freed} day(s) after their deletion`,
  );
}

/** Asks the bucket itself: about all that the newest backup needs, and about the manifests of others. */
async function assertLocked(repository: Repository, days: number): Promise<void> {
  const { objectLock, records, wal, address } = repository;
  const catalog = await records.load();
  const wanted = wantedLocks(catalog, days);
  const backups = catalog.backups.filter(
    (one) => wanted.has(one.id) && isUsable(one) && one.content,
  );
  const chain = backups[0]
    ? [...catalog.lineage(backups[0])].filter(({ id }) => wanted.has(id))
    : [];
  const histories = await wal.histories();

  const sample = new Map<string, string>();
  for (const { id } of [...backups.slice(0, SAMPLED_BACKUPS), ...backups.slice(-1)]) {
    sample.set(manifestKey(id, 'manifest'), id);
  }
  await mapConcurrently(chain, 8, async (backup) => {
    const { keys } = await objectsNeededBy(repository, catalog, histories, backup);
    for (const key of keys) sample.set(key, backup.id);
  });

  await mapConcurrently([...sample], 32, async ([key, id]) => {
    const until = await objectLock.versioning!.lockedUntil(key);
    if ((until ?? 0) >= wanted.get(id)!) return;
    const isGone = until === undefined && !(await repository.store.stat(key));
    throw new PgmusterError(
      'UNSUPPORTED_STORAGE',
      `backup ${id} is not locked until ${formatIsoTime(wanted.get(id)!)}: "${key}" ${isGone ? 'is gone or hidden' : 'has a shorter lock or none'}`,
      {
        facts: {
          path: address,
          backup: id,
          object: key,
          lockedUntil: until ? formatIsoTime(until) : null,
        },
        hint: isGone
          ? 'Run "pgmuster validate --recheck", and find out who has changed the bucket. --as-of reads what was hidden.'
          : 'A host with an older pgmuster locks nothing. Remove locked.json, and the next backup or mirror locks all again.',
      },
    );
  });
}
