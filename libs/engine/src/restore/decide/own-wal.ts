import { readdir } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists } from '#common/files';
import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import type { BackupSource } from '#repository/backup-source';

import type { WalInventory } from '../../wal/wal-inventory.js';
import type { LooseWal, WalSource } from '../../wal/wal-source.js';
import { writtenIn } from '../../wal/written-wal.js';
import { ASIDE_FOLDERS, newAsideName } from '../observe/aside-folders.js';
import { findDivergence, type Divergence } from '../observe/divergence.js';
import { isReplayedOnRequest, type Site } from './site.js';

/** The WAL that only the destination has. */
export interface OwnWal {
  /** The files in its pg_wal that are nowhere else, and do not contradict the archive. */
  readonly unarchived: readonly LooseWal[];
  readonly divergence?: Divergence & {
    /** Where its files are after the restore. */
    readonly asideFolder: string;
    /** The restore takes the destination's side. */
    readonly isFollowed: boolean;
  };
}

/** Adds partial segments and what earlier restores saved to the inventory, and what the destination holds if that is replayed, or else what is `live` in the cluster. */
export async function addUnarchivedWal(
  source: BackupSource,
  inventory: WalInventory,
  site: Site,
  live: readonly LooseWal[],
): Promise<OwnWal> {
  const { request, destination, decision } = site;
  const { walDirectory } = destination;
  const isReplayed = decision.wal.action === 'replay';
  const written = await writtenIn(source.cluster, walDirectory);
  const divergence = await divergenceOf(source, inventory, site, written);

  const isDisputed = ({ name }: WalSource): boolean =>
    divergence !== undefined &&
    walFileKind(name) === 'segment' &&
    timelineOfName(name) === divergence.timeline &&
    name >= divergence.files[0]!.name;
  const unknown = (files: readonly LooseWal[]): LooseWal[] =>
    files.filter((file) => !inventory.files.has(file.name) && !isDisputed(file));
  const setAsideIn = async (asideFolder: string): Promise<LooseWal[]> =>
    unknown(await writtenIn(source.cluster, join(walDirectory, asideFolder)));

  const current = unknown(written);
  // Its primary may have gone another way than WAL that was never archived.
  if (request.standby) {
    for (const segment of await inventory.streamed()) await inventory.add(segment);
    await inventory.addUnfinishedUntilForks();
    return { unarchived: current, divergence };
  }

  const versions = await inventory.addUnfinished([
    ...(isReplayed ? [...current, ...(await setAsideIn(ASIDE_FOLDERS.kept))] : []),
    ...(isReplayedOnRequest(decision) ? await setAsideIn(ASIDE_FOLDERS.foreign) : []),
    ...(isReplayed ? [] : live),
  ]);

  if (divergence?.isFollowed) {
    for (const { name } of [...inventory.files.values()].filter(isDisputed)) {
      inventory.files.delete(name);
    }
    for (const file of divergence.files) await inventory.add(file);
  }
  const unarchived = current.filter((file) =>
    isReplayed ? inventory.files.get(file.name) === file : !versions.has(file.name),
  );
  return { unarchived, divergence };
}

/** What an earlier restore has set aside is looked at only when the request asks for just that. */
async function divergenceOf(
  source: BackupSource,
  inventory: WalInventory,
  { request: { target }, destination: { walDirectory, timeline }, decision }: Site,
  written: readonly LooseWal[],
): Promise<OwnWal['divergence']> {
  if (decision.wal.action === 'drop') return undefined;
  const asideFolders = join(walDirectory, ASIDE_FOLDERS.diverged);
  const named = typeof target.timeline === 'number' ? target.timeline : undefined;

  const found = await findDivergence(source, inventory, written);
  if (found) {
    const isFollowed =
      isReplayedOnRequest(decision) && (named ?? found.timeline) === found.timeline;
    return { ...found, asideFolder: join(asideFolders, newAsideName()), isFollowed };
  }
  if (!isReplayedOnRequest(decision)) return undefined;

  for (const name of ((await ifExists(readdir(asideFolders))) ?? []).sort().toReversed()) {
    const asideFolder = join(asideFolders, name);
    const files = await writtenIn(source.cluster, asideFolder);
    const earlier = await findDivergence(source, inventory, files);
    if (earlier && earlier.timeline === (named ?? timeline)) {
      return { ...earlier, asideFolder, isFollowed: true };
    }
  }
  return undefined;
}

/** A server that has only been started on an old snapshot has written nothing that anyone misses. */
export function isWorthKeeping({ own, isFollowed }: NonNullable<OwnWal['divergence']>): boolean {
  return isFollowed || own.count > 0 || own.isPartial;
}
