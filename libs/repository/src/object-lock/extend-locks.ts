import * as v from 'valibot';

import { holdsData, isUsable, ownTimes, type BackupRecord } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { mapConcurrently } from '#common/concurrency';
import type { Log } from '#common/log';
import { formatIsoTime } from '#common/time';
import { historyIn, segmentsBetween, type History } from '#postgres/wal/timeline';

import { readDerived, writeDerived } from '../derived.js';
import { Count } from '../document.js';
import {
  CATALOG_PREFIX,
  DESCRIPTION_KEYS,
  HISTORY_PREFIX,
  INI_NAME,
  LOCKED_OBJECTS_KEY,
  OBJECT_LOCK_KEY,
  WAL_PREFIX,
  backupPrefix,
  recordKey,
} from '../layout.js';
import { listCatalogNames } from '../records/catalog-listing.js';
import { isUnlabelled } from '../records/outline.js';
import type { Repository } from '../repository.js';
import { archivedKey } from '../wal/wal-names.js';
import { lockEnd } from './object-lock.js';

/** How long each backup's objects are known to be locked. Without it, all are locked again. */
const LockedSchema = v.record(v.string(), Count);

/** Stand beside the backups' ids: for what every restore needs, and for all the WAL. */
const COMMON = 'common';
const ALL_WAL = 'wal';

const PARALLEL_REQUESTS = 32;

/** Locks all that each backup needs for the repository's number of days after it. */
export async function extendLocks(repository: Repository, log: Log): Promise<void> {
  const { store, objectLock, records } = repository;
  const days = await objectLock.days();
  if (days === undefined) return;

  const [catalog, known = {}] = await Promise.all([
    records.load(),
    readDerived(store, LOCKED_OBJECTS_KEY, LockedSchema),
  ]);
  const wanted = wantedLocks(catalog, days);
  const due = [...wanted].filter(([part, until]) => until > (known[part] ?? 0));
  if (due.length === 0) return;

  const histories = await repository.wal.histories();
  const ends = new Map<string, number>();
  await mapConcurrently(due, 8, async ([part, until]) => {
    for (const key of await keysOf(repository, catalog, histories, part)) {
      ends.set(key, Math.max(until, ends.get(key) ?? 0));
    }
  });
  const absent: string[] = [];
  await mapConcurrently([...ends], PARALLEL_REQUESTS, async ([key, until]) => {
    if (!(await objectLock.versioning!.extendLock(key, until)) && key.includes('/')) {
      absent.push(key);
    }
  });
  if (absent.length > 0) {
    log(
      'warning',
      `${absent.length} object(s) that a backup needs are gone, such as "${absent[0]}": run "pgmuster validate --recheck"`,
    );
  }

  await writeDerived(store, LOCKED_OBJECTS_KEY, Object.fromEntries(wanted));
  log('info', `all that the backups need is locked until ${formatIsoTime(wanted.get(COMMON)!)}`);
}

/** Until when each part must be locked. A part is a backup's own objects and WAL. */
export function wantedLocks(catalog: Catalog, days: number, now = Date.now()): Map<string, number> {
  const wanted = new Map<string, number>();
  for (const backup of catalog.backups.filter(isUsable)) {
    // A forged time must not lock anything for a century.
    const until = lockEnd(Math.min(now, ownTimes(backup).endedAt ?? backup.startedAt), days);
    if (until <= now) continue;

    const needed = [...catalog.lineage(backup), ...earlierArchives(catalog, backup)];
    const parts = needed.some(isUnlabelled)
      ? [ALL_WAL, ...catalog.backups.filter(holdsData).map(({ id }) => id)]
      : needed.filter(holdsData).map(({ id }) => id);
    for (const part of [COMMON, ...parts]) wanted.set(part, Math.max(until, wanted.get(part) ?? 0));
  }
  return wanted;
}

/** Newest first. An ARCH needs all the WAL since its parent. */
function earlierArchives({ backups }: Catalog, backup: BackupRecord): BackupRecord[] {
  if (backup.mode !== 'archive') return [];
  return backups
    .slice(backups.indexOf(backup) + 1)
    .filter(
      (other) => other.mode === 'archive' && other.parentId === backup.parentId && isUsable(other),
    )
    .filter(({ wal }) => wal?.timeline === backup.wal?.timeline);
}

async function keysOf(
  { store, cluster }: Repository,
  catalog: Catalog,
  histories: ReadonlyMap<number, History>,
  part: string,
): Promise<string[]> {
  if (part === ALL_WAL) return store.list(WAL_PREFIX);
  if (part === COMMON) {
    const [journal, horizon, historyKeys] = await Promise.all([
      listCatalogNames(store, 'journal.'),
      listCatalogNames(store, 'wal-horizon.'),
      store.list(HISTORY_PREFIX),
    ]);
    const documents = [...journal, ...horizon].map((name) => CATALOG_PREFIX + name);
    return [...DESCRIPTION_KEYS, OBJECT_LOCK_KEY, INI_NAME, ...documents, ...historyKeys];
  }

  const backup = catalog.get(part)!;
  const own = (await store.list(backupPrefix(part))).filter((key) => !key.endsWith('.note'));
  own.push(recordKey(part, backup.revision));
  const { wal } = backup;
  if (!wal?.stop) return own;

  const before =
    backup.mode === 'archive' && (earlierArchives(catalog, backup)[0] ?? catalog.parentOf(backup));
  const start =
    before && before.wal?.stop && before.wal.stop < wal.start ? before.wal.stop : wal.start;
  const history = historyIn(histories, wal.timeline);
  return [
    ...own,
    ...segmentsBetween(history, start, wal.stop, cluster.walSegmentSize).map(archivedKey),
  ];
}
