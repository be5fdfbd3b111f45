import { unlessCorrupt } from '#common/errors';
import { formatLsn, type Lsn } from '#postgres/wal/lsn';
import { countCommits, describeCommits, type Commits } from '#postgres/wal/wal-commits';
import { parseSegmentName, timelineOfName, walFileKind } from '#postgres/wal/wal-name';
import { WalReader } from '#postgres/wal/wal-reader';
import type { BackupSource } from '#repository/backup-source';

import type { WalInventory } from '../../wal/wal-inventory.js';
import {
  readSegments,
  readWalSource,
  type LooseWal,
  type WalSource,
} from '../../wal/wal-source.js';

/** How much of the archive's side is read to count its commits. */
const MAX_COUNTED_SEGMENTS = 64;

/** A destination and the archive have other WAL under the same names. */
export interface Divergence {
  readonly timeline: number;
  /** The destination's first record that the archive lacks. */
  readonly from: Lsn;
  /** The destination's segments from there on. */
  readonly files: readonly LooseWal[];
  readonly own: Commits;
  readonly archived: Commits;
}

/**
 * Compares a folder's newest segment that the archive has too, and goes back while they differ. Each
 * record names the one before it, so WAL that has once parted does not agree again.
 */
export async function findDivergence(
  source: BackupSource,
  inventory: WalInventory,
  written: readonly LooseWal[],
): Promise<Divergence | undefined> {
  const all = written
    .filter(({ name }) => walFileKind(name) === 'segment')
    .sort((a, b) => (a.name < b.name ? -1 : 1));
  if (all.length === 0) return undefined;
  const timeline = timelineOfName(all.at(-1)!.name);
  const segments = all.filter(({ name }) => timelineOfName(name) === timeline);

  let parted: { name: string; from: Lsn } | undefined;
  for (const own of segments.toReversed()) {
    const archived = inventory.files.get(own.name);
    const outcome = archived && (await compare(source, own, archived));
    if (!outcome) continue;
    if (outcome.differsAt !== undefined) parted = { name: own.name, from: outcome.differsAt };
    if (outcome.beginsAlike) break;
  }
  if (!parted) return undefined;

  const { name: first, from } = parted;
  const files = segments.filter(({ name }) => name >= first);
  const theirs = inventory.segmentsOf(timeline).filter(({ name }) => name >= first);
  const counted = theirs.slice(0, MAX_COUNTED_SEGMENTS);
  const archived = await countCommits(readSegments(source, counted), from);
  return {
    timeline,
    from,
    files,
    own: await countCommits(readSegments(source, files), from),
    archived: { ...archived, isPartial: archived.isPartial || counted.length < theirs.length },
  };
}

/** Undefined when one of them cannot be read, or no record begins in the destination's. */
async function compare(
  source: BackupSource,
  own: LooseWal,
  archived: WalSource,
): Promise<{ beginsAlike: boolean; differsAt?: Lsn } | undefined> {
  const [ours, theirs] = await Promise.all(
    [own, archived].map((file) => unlessCorrupt(readWalSource(source, file))),
  );
  if (!ours || !theirs) return undefined;
  if (ours.bytes.equals(theirs.bytes)) return { beginsAlike: true };

  const { walSegmentSize } = source.cluster;
  const { number } = parseSegmentName(own.name, walSegmentSize);
  const others = new WalReader(walSegmentSize).read(theirs.bytes, number);
  let beginsAlike = false;
  for (const { lsn, bytes } of new WalReader(walSegmentSize).read(ours.bytes, number)) {
    const other = others.next();
    // An archived segment that breaks off is damaged, which is for the plan to find.
    if (other.done) break;
    if (other.value.lsn !== lsn || !other.value.bytes.equals(bytes)) {
      return { beginsAlike, differsAt: lsn };
    }
    beginsAlike = true;
  }
  return beginsAlike ? { beginsAlike } : undefined;
}

export function describeDivergence(
  { timeline, from, own, archived }: Divergence,
  asideFolder: string,
  isFollowed: boolean,
): string {
  const sides =
    `THE DESTINATION'S WAL DIFFERS FROM THE ARCHIVE'S from ${formatLsn(from)} of timeline ${timeline} on, as after a volume has gone back to a snapshot. ` +
    `The destination has ${describeCommits(own)}. The archive has ${describeCommits(archived)}. `;
  return isFollowed
    ? `${sides}This restore follows the destination; leave --trust-destination out to follow the archive. Take a full backup once it has opened, since the archive lacks this WAL.`
    : `${sides}This restore follows the archive, and keeps the destination's WAL in "${asideFolder}". To follow that, restore with --trust-destination --recovery-target-timeline ${timeline}.`;
}
