import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import { extentOf } from '#postgres/wal/wal-reader';
import type { BackupSource } from '#repository/backup-source';

import type { WalInventory } from '../../wal/wal-inventory.js';
import { readLooseWal, readSegments, type LooseWal, type WalSource } from '../../wal/wal-source.js';
import { writtenIn } from '../../wal/written-wal.js';
import { newOccasion, occasionsIn, type AsideKind } from '../observe/aside-folders.js';
import { findDivergence, type Divergence } from '../observe/divergence.js';
import { isReplayedOnRequest, type Site } from './site.js';

/** The WAL that only the destination has. */
export interface OwnWal {
  /** The files in its pg_wal that are the cluster's, and that the repository is to get. */
  readonly unarchived: readonly LooseWal[];
  /** Those that are nowhere else either, and are set aside without being replayed. */
  readonly leftOut: readonly LooseWal[];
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
  const setAside = async (kind: AsideKind): Promise<LooseWal[][]> => {
    const folders = await occasionsIn(walDirectory, kind);
    const occasions = await Promise.all(folders.map((folder) => writtenIn(source.cluster, folder)));
    return occasions.filter((files) => files.length > 0).map(unknown);
  };

  const current = unknown(written);
  const [lastForeign = []] = await setAside('foreign');
  let versions = new Map<string, WalSource[]>();
  if (request.standby) {
    for (const segment of await inventory.streamed()) await inventory.add(segment);
    await inventory.addUnfinishedUntilForks();
  } else {
    versions = await inventory.addUnfinished([
      ...(isReplayed ? [...current, ...(await setAside('kept')).flat()] : live),
      ...(isReplayedOnRequest(decision) ? lastForeign : []),
    ]);
  }

  if (divergence?.isFollowed) {
    for (const { name } of [...inventory.files.values()].filter(isDisputed)) {
      inventory.files.delete(name);
    }
    for (const file of divergence.files) await inventory.add(file);
  }

  const isTaken = (file: LooseWal): boolean => inventory.files.get(file.name) === file;
  const others = decision.wal.action === 'drop' ? [] : current.filter((file) => !isTaken(file));
  const lasting = [...versions.values()].flat().filter((one) => !('path' in one) || isTaken(one));
  const leftOut = await notHeldBy(source, lasting, others);
  // A restore that was interrupted, or undone, may have set just these aside already.
  const isNew = (await notHeldBy(source, lastForeign, leftOut)).length > 0;
  return { unarchived: current.filter(isTaken), leftOut: isNew ? leftOut : [], divergence };
}

/** The files with a record that none of the `holders` has. Two files of one name need not agree. */
async function notHeldBy(
  source: BackupSource,
  holders: readonly WalSource[],
  files: readonly LooseWal[],
): Promise<LooseWal[]> {
  const isHeld = async (file: LooseWal): Promise<boolean> => {
    const namesakes = holders.filter(({ name }) => name === file.name);
    const own = namesakes.length > 0 && (await readLooseWal(file.name, file.path));
    if (!own) return false;

    const end = walFileKind(file.name) === 'segment' ? extentOf(own.bytes).end : 0n;
    const length = Number(end % BigInt(source.cluster.walSegmentSize)) || own.bytes.length;
    for await (const bytes of readSegments(source, namesakes)) {
      if (bytes.subarray(0, length).equals(own.bytes.subarray(0, length))) return true;
    }
    return false;
  };

  const unique: LooseWal[] = [];
  for (const file of files) if (!(await isHeld(file))) unique.push(file);
  return unique;
}

/** What an earlier restore has set aside is looked at only when the request asks for just that. */
async function divergenceOf(
  source: BackupSource,
  inventory: WalInventory,
  { request: { target }, destination: { walDirectory, timeline }, decision }: Site,
  written: readonly LooseWal[],
): Promise<OwnWal['divergence']> {
  if (decision.wal.action === 'drop') return undefined;
  const named = typeof target.timeline === 'number' ? target.timeline : undefined;

  const found = await findDivergence(source, inventory, written);
  if (found) {
    const isFollowed =
      isReplayedOnRequest(decision) && (named ?? found.timeline) === found.timeline;
    return { ...found, asideFolder: newOccasion(walDirectory, 'diverged'), isFollowed };
  }
  if (!isReplayedOnRequest(decision)) return undefined;

  for (const asideFolder of await occasionsIn(walDirectory, 'diverged')) {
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
