import * as v from 'valibot';

import { holdsData, isUsable, ownTimes } from '#catalog/backup-record';
import type { Catalog } from '#catalog/catalog';
import { mapConcurrently } from '#common/concurrency';
import { unlessCorrupt } from '#common/errors';
import type { Log } from '#common/log';
import type { History } from '#postgres/wal/timeline';
import { historyFileName } from '#postgres/wal/wal-name';

import { Count, decodeDocument, encodeDocument, openDocument, sealDocument } from '../document.js';
import {
  BACKUPS_PREFIX,
  CATALOG_PREFIX,
  DESCRIPTION_KEYS,
  HISTORY_PREFIX,
  INI_NAME,
  LOCKED_OBJECTS_KEY,
  OBJECT_LOCK_KEY,
  WAL_PREFIX,
  backupPrefix,
} from '../layout.js';
import { listCatalogNames } from '../records/catalog-listing.js';
import { isUnlabelled } from '../records/outline.js';
import type { Repository } from '../repository.js';
import { reportOn } from './lock-report.js';
import { earlierArchives, objectsNeededBy } from './needed-objects.js';
import { lockEnd } from './object-lock.js';

/** Until when each part has been locked. Without it, all are locked again. */
const LockedSchema = v.record(v.string(), Count);

/** Stand beside the backups' ids: for what every restore needs, and for all the WAL. */
const COMMON = 'common';
const ALL_WAL = 'wal';

/** What lies here is written once, so an old version may be the real one. */
const WRITTEN_ONCE = [BACKUPS_PREFIX, WAL_PREFIX, HISTORY_PREFIX];

/** All generations share these, which lie in the first one's folder. */
const AT_THE_TOP: readonly string[] = [...DESCRIPTION_KEYS, OBJECT_LOCK_KEY, INI_NAME];

const PARALLEL_REQUESTS = 32;

interface Part {
  readonly name: string;
  readonly until: number;
  /** A restore needs each of these. */
  readonly needed: readonly string[];
  /** These are locked if they are there. */
  readonly others: readonly string[];
  /** Those that are known to be missing or damaged before the bucket is asked. */
  readonly lacking: readonly string[];
}

/** Locks all that each backup needs for the repository's number of days after it. */
export async function extendLocks(repository: Repository, log: Log): Promise<void> {
  const days = await repository.objectLock.days();
  if (days === undefined) return;

  const [catalog, known] = await Promise.all([repository.records.load(), readLocked(repository)]);
  const wanted = wantedLocks(catalog, days);
  // A later time is not believed either: a forged one would put an end to all extending.
  const due = [...wanted].filter(([name, until]) => until !== known[name]);
  if (due.length === 0) return;

  const histories = await repository.wal.histories();
  const parts = await mapConcurrently(due, 8, async ([name, until]) => ({
    name,
    until,
    ...(await objectsOf(repository, catalog, histories, name)),
  }));
  const { seen, absent, hasOldVersions } = await lockParts(repository, parts);

  // A part that lacks something is not noted, so that the next run looks at it again.
  const locked = new Map(wanted);
  const gone = new Set<string>();
  for (const { name, needed, lacking } of parts) {
    for (const key of [...lacking, ...needed.filter((one) => absent.has(one))]) {
      gone.add(key);
      locked.delete(name);
    }
  }
  const document = encodeDocument(Object.fromEntries(locked));
  await repository.store.put(
    LOCKED_OBJECTS_KEY,
    sealDocument(document, LOCKED_OBJECTS_KEY, repository.cipher),
  );

  log(
    ...reportOn({
      wanted: [...wanted.values()],
      extended: parts.map(({ until }) => until),
      seen,
      gone: [...gone],
      hasManifests: !repository.isSealed,
      hasOldVersions,
    }),
  );
}

async function readLocked({ store, cipher }: Repository): Promise<Record<string, number>> {
  const key = LOCKED_OBJECTS_KEY;
  const read = store
    .get(key)
    .then((bytes) => bytes && decodeDocument(openDocument(bytes, key, cipher), LockedSchema, key));
  return (await unlessCorrupt(read)) ?? {};
}

/** Also locks the old versions, so that hiding or overwriting an object does not let its lock run out. */
async function lockParts(
  { objectLock, root }: Repository,
  parts: readonly Part[],
): Promise<{ seen: number; absent: Set<string>; hasOldVersions: boolean }> {
  const versioning = objectLock.versioning!;
  const ends = new Map<string, number>();
  for (const { needed, others, until } of parts) {
    for (const key of [...needed, ...others]) ends.set(key, Math.max(until, ends.get(key) ?? 0));
  }

  const folders = new Set(
    ends
      .keys()
      .filter((key) => WRITTEN_ONCE.some((prefix) => key.startsWith(prefix)))
      .map((key) => key.slice(0, key.lastIndexOf('/') + 1)),
  );
  const listings = await mapConcurrently([...folders], 8, (one) => versioning.oldVersions(one));
  const old = new Map(listings.flatMap((listing) => [...(listing ?? [])]));

  const absent = new Set<string>();
  await mapConcurrently([...ends], PARALLEL_REQUESTS, async ([key, until]) => {
    const holder = AT_THE_TOP.includes(key) ? root.objectLock.versioning! : versioning;
    if (!(await holder.extendLock(key, until))) absent.add(key);
    for (const version of old.get(key) ?? []) await versioning.extendLock(key, until, version);
  });
  return { seen: ends.size - absent.size, absent, hasOldVersions: !listings.includes(undefined) };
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

async function objectsOf(
  repository: Repository,
  catalog: Catalog,
  histories: ReadonlyMap<number, History>,
  part: string,
): Promise<Pick<Part, 'needed' | 'others' | 'lacking'>> {
  const { store, objectLock, isSealed } = repository;
  const versioning = objectLock.versioning!;
  if (part === ALL_WAL) return { needed: await store.list(WAL_PREFIX), others: [], lacking: [] };
  if (part === COMMON) return commonObjects(repository, catalog);

  const backup = catalog.get(part)!;
  const prefix = backupPrefix(part);
  const { keys, unread } = await objectsNeededBy(repository, catalog, histories, backup);
  // Where no manifest tells which packs are needed, any that has ever been there may be.
  const hidden = unread.length > 0 ? ((await versioning.oldVersions(prefix))?.keys() ?? []) : [];
  const isOrphan = backup.mode === 'incremental' && !catalog.parentOf(backup);
  return {
    needed: keys,
    others: [...(await store.list(prefix)), ...hidden].filter((key) => !key.endsWith('.note')),
    lacking: [
      ...(isSealed ? [] : unread),
      ...(isOrphan ? [CATALOG_PREFIX + backup.parentId!] : []),
    ],
  };
}

async function commonObjects(
  { store, objectLock }: Repository,
  catalog: Catalog,
): Promise<Pick<Part, 'needed' | 'others' | 'lacking'>> {
  const [journal, horizon, histories, oldHistories] = await Promise.all([
    listCatalogNames(store, 'journal.'),
    listCatalogNames(store, 'wal-horizon.'),
    store.list(HISTORY_PREFIX),
    objectLock.versioning!.oldVersions(HISTORY_PREFIX),
  ]);
  // A cluster need not have the history file of its first timeline, so only one that was there is missed.
  const hadHistories = catalog.backups
    .filter(isUsable)
    .flatMap(({ wal }) => (wal ? [HISTORY_PREFIX + historyFileName(wal.timeline)] : []))
    .filter((key) => oldHistories?.has(key));
  const [description, copy] = DESCRIPTION_KEYS;
  return {
    needed: [description, OBJECT_LOCK_KEY, ...histories, ...hadHistories],
    others: [copy, INI_NAME, ...[...journal, ...horizon].map((name) => CATALOG_PREFIX + name)],
    lacking: catalog.unreadable.map((id) => CATALOG_PREFIX + id),
  };
}
