import { hasContent, type DataBackup } from '#catalog/backup-record';
import { isOnPath, type Catalog } from '#catalog/catalog';
import { mapConcurrently } from '#common/concurrency';
import { unlessCorrupt } from '#common/errors';
import type { History } from '#postgres/wal/timeline';
import { segmentName, segmentNumberOf, walFileKind } from '#postgres/wal/wal-name';
import { BACKUPS_PREFIX, backupPrefix, manifestKey, packKey } from '#repository/layout';
import { readManifest } from '#repository/packs/manifest';
import type { Repository } from '#repository/repository';
import { archivedKey } from '#repository/wal/wal-names';
import { sizesUnder } from '#storage/sizes';

import type { WalInventory } from '../wal/wal-inventory.js';

const MAX_MEASURED_SEGMENTS = 2000;

/** The least size of each object, by its key. */
type Sizes = ReadonlyMap<string, number>;

/** What the manifests of a repository name, by backup. A manifest never changes, and an agent asks every few seconds. */
const named = new WeakMap<Repository, Map<string, Sizes>>();

/** The backups that a restore to the latest point reads: the newest chain, and the newest validated one. */
export function latestChains(catalog: Catalog, living: History | undefined): DataBackup[] {
  const isLiving = (tip: DataBackup): boolean => !living || isOnPath(tip, living);
  const newest = catalog.backups
    .filter(hasContent)
    .find((tip) => isLiving(tip) && catalog.chainOf(tip));
  const chains = [newest && catalog.chainOf(newest), catalog.newestValidChain(isLiving)];
  return [...new Set(chains.flatMap((chain) => chain ?? []))];
}

/** The keys of the manifests and packs of these backups that are gone or cut short. Reads no pack. */
export async function missingObjects(
  repository: Repository,
  backups: readonly DataBackup[],
): Promise<string[]> {
  const before = named.get(repository);
  const needed = await mapConcurrently(
    backups,
    8,
    async (backup) => before?.get(backup.id) ?? (await objectsOf(repository, backup)),
  );
  named.set(
    repository,
    new Map(backups.flatMap(({ id }, i) => (needed[i] ? [[id, needed[i]]] : []))),
  );

  const stored = await storedSizes(repository, backups);
  return backups.flatMap(({ id, content }, i) =>
    needed[i]
      ? [...needed[i]].filter(([key, size]) => (stored.get(key) ?? -1) < size).map(([key]) => key)
      : manifestKey(id, content.manifest.name),
  );
}

/** Undefined when the manifest cannot be read. */
async function objectsOf(
  repository: Repository,
  { id, content: { manifest } }: DataBackup,
): Promise<Sizes | undefined> {
  const groups = await unlessCorrupt(readManifest(repository, id, manifest, { only: 'groups' }));
  if (!groups) return undefined;

  const sizes = new Map([[manifestKey(id, manifest.name), manifest.size]]);
  for (const { pack, offset, length } of groups) {
    const key = packKey(id, pack);
    sizes.set(key, Math.max(sizes.get(key) ?? 0, offset + length));
  }
  return sizes;
}

/** The latest backups sort last, so in a bucket one listing has them all. */
async function storedSizes({ store }: Repository, backups: readonly DataBackup[]): Promise<Sizes> {
  const [oldest] = backups.map(({ id }) => id).sort();
  if (oldest === undefined) return new Map();
  if (store.capabilities.partialListing) {
    return sizesUnder(store, BACKUPS_PREFIX, BACKUPS_PREFIX + oldest);
  }
  const folders = await mapConcurrently(backups, 1, ({ id }) =>
    sizesUnder(store, backupPrefix(id)),
  );
  return new Map(folders.flatMap((sizes) => [...sizes]));
}

/** The first segment that a restore to the latest point replays. */
export function firstNeededSegment(
  { cluster: { walSegmentSize } }: Repository,
  [tip]: readonly DataBackup[],
): string | undefined {
  if (!tip) return undefined;
  const { timeline, start } = tip.wal;
  return segmentName({ timeline, number: segmentNumberOf(start, walSegmentSize) }, walSegmentSize);
}

/** The keys of the segments from `first` on that have no bytes, as a copy onto a full disk leaves them. */
export async function emptySegments(
  { wal, capabilities }: Repository,
  { files }: WalInventory,
  first: string | undefined,
): Promise<string[]> {
  if (first === undefined || capabilities.hasCostlyRequests) return [];
  const names = [...files.values()]
    .filter((file) => file.origin === 'archived' && !file.secondCopy && file.name >= first)
    .map(({ name }) => name)
    .filter((name) => walFileKind(name) === 'segment')
    .sort()
    .slice(-MAX_MEASURED_SEGMENTS);
  const sizes = await mapConcurrently(names, 2, (name) => wal.storedSize(name));
  return names.filter((_, i) => sizes[i] === 0).map(archivedKey);
}
