import { basename } from 'node:path/posix';

import { dayOf, type Space } from '#catalog/space';
import { mapConcurrently } from '#common/concurrency';
import { sum } from '#common/units';
import { walFileKind } from '#postgres/wal/wal-name';
import { contentsOf, objectsUnder } from '#storage/folder-contents';
import type { ObjectInfo, ObjectStore } from '#storage/object-store';

import {
  BACKUPS_PREFIX,
  CATALOG_PREFIX,
  EVENTS_PREFIX,
  HISTORY_PREFIX,
  LEASES_PREFIX,
  RESERVE_KEY,
  SAVED_WAL_PREFIX,
  SIZE_INDEX_KEY,
  STREAM_PREFIX,
  WAL_PREFIX,
} from '../layout.js';
import { listCatalog } from '../records/catalog-listing.js';
import { latestOf } from '../records/records.js';
import type { Repository } from '../repository.js';
import { changedBackupFolders, changedWalFolders } from './changed-folders.js';
import type { SizeIndex, WalFolder } from './size-index.js';

/** The revision of each backup's record, read before the folders are. */
export type Revisions = ReadonlyMap<string, number>;

/** What lies outside backups/ and wal/. */
export interface Remainder {
  /** History files, and saved and streamed WAL. */
  readonly wal: readonly ObjectInfo[];
  readonly otherBytes: number;
}

/** It needs no key, and reads no record. */
export async function revisionsIn({ store }: Repository): Promise<Revisions> {
  return new Map(latestOf(await listCatalog(store)));
}

/** Brings an index up to date, by listing only the folders that may have changed. */
export async function measureFolders(
  { store, cluster }: Repository,
  known: SizeIndex,
  revisions: Revisions,
): Promise<SizeIndex> {
  return {
    backups: await measureBackups(store, known.backups, revisions),
    wal: await measureWal(store, known.wal, cluster.walSegmentSize),
  };
}

export async function measureRemainder({ store }: Repository): Promise<Remainder> {
  const names = await store.children('');
  const under = async (...prefixes: string[]): Promise<ObjectInfo[]> => {
    const present = prefixes.filter((prefix) => names.includes(prefix.slice(0, -1)));
    return (await Promise.all(present.map((prefix) => objectsUnder(store, prefix)))).flat();
  };
  const documents = await mapConcurrently(names.filter(isDocument), 8, (key) => store.stat(key));
  const others = [...documents, ...(await under(CATALOG_PREFIX, EVENTS_PREFIX, LEASES_PREFIX))];
  return {
    wal: await under(HISTORY_PREFIX, SAVED_WAL_PREFIX, STREAM_PREFIX),
    otherBytes: sum(others, (object) => object?.size ?? 0),
  };
}

export function spaceOf(index: SizeIndex, remainder: Remainder): Space {
  return {
    backupBytes: sum(index.backups.values(), ({ bytes }) => bytes),
    walBytes: sum(walByDay(index, remainder), ([, bytes]) => bytes),
    otherBytes: remainder.otherBytes,
  };
}

/** A day may come several times. */
export function walByDay(index: SizeIndex, { wal }: Remainder): Array<[string, number]> {
  return [...index.wal.values(), walFolderOf(wal)].flatMap(({ days }) => Object.entries(days));
}

function isDocument(name: string): boolean {
  return /\.(json|ini)$/.test(name) || name === RESERVE_KEY || name === SIZE_INDEX_KEY;
}

async function measureBackups(
  store: ObjectStore,
  known: SizeIndex['backups'],
  revisions: Revisions,
): Promise<SizeIndex['backups']> {
  const names = await store.children(BACKUPS_PREFIX);
  const folders = onlyThose(known, names);
  const changed = changedBackupFolders(names, known, revisions);
  for await (const [id, objects] of contentsOf(store, BACKUPS_PREFIX, changed)) {
    // A manifest is written after its packs.
    const isWritten = objects.some(({ key }) => !/\.(pack|note)$/.test(key));
    const revision = isWritten ? (revisions.get(id) ?? null) : null;
    folders.set(id, { bytes: sum(objects, ({ size }) => size), revision });
  }
  return folders;
}

async function measureWal(
  store: ObjectStore,
  known: SizeIndex['wal'],
  segmentSize: number,
): Promise<SizeIndex['wal']> {
  const names = await store.children(WAL_PREFIX);
  const folders = onlyThose(known, names);
  const listed = new Set<string>();
  // A folder that has changed puts its neighbours in doubt.
  for (;;) {
    const due = changedWalFolders(names, folders, segmentSize).filter((name) => !listed.has(name));
    if (due.length === 0) return folders;
    for await (const [name, objects] of contentsOf(store, WAL_PREFIX, due)) {
      folders.set(name, walFolderOf(objects));
      listed.add(name);
    }
  }
}

function walFolderOf(objects: readonly ObjectInfo[]): WalFolder {
  const days: Record<string, number> = {};
  for (const { size, modifiedAt } of objects) {
    const day = dayOf(modifiedAt);
    days[day] = (days[day] ?? 0) + size;
  }
  const segments = objects.filter(({ key }) => walFileKind(basename(key)) === 'segment').length;
  return { segments, days };
}

function onlyThose<T>(known: ReadonlyMap<string, T>, names: readonly string[]): Map<string, T> {
  const present = new Set(names);
  return new Map([...known].filter(([name]) => present.has(name)));
}
