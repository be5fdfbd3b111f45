import { stat, statfs } from 'node:fs/promises';

import { PgmusterError } from '#common/errors';
import { formatSize, sum } from '#common/units';
import type { ChainImage } from '#repository/packs/chain-image';

import type { Operation } from '../../operation.js';
import { nearestExisting } from '../observe/destination-guards.js';
import type { RestorePlan } from './plan.js';

interface Need {
  readonly device: number;
  readonly path: string;
  readonly needed: number;
  readonly free: number;
  readonly compresses: boolean;
}

/** What the restored cluster takes on each file system, with so many segments in its pg_wal. */
async function needsOf(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
  segments: number,
): Promise<Need[]> {
  const { destination, tablespaces } = plan;
  const folderOf = new Map(tablespaces.map(({ oid, folder }) => [String(oid), folder]));
  const byFolder = Map.groupBy(
    image.files.values(),
    ({ path }) => folderOf.get(/^pg_tblspc\/(\d+)\//.exec(path)?.[1] ?? '') ?? destination.pgdata,
  );

  const needs = [
    ...byFolder
      .entries()
      .map(([folder, files]) => ({ folder, bytes: sum(files, ({ size }) => size) })),
    {
      folder: destination.walDirectory,
      bytes: segments * op.repository.cluster.walSegmentSize,
    },
  ];

  const devices = new Map<number, { path: string; needed: number }>();
  for (const { folder, bytes } of needs) {
    const path = await nearestExisting(folder);
    const { dev } = await stat(path);
    devices.set(dev, {
      path,
      needed: (devices.get(dev)?.needed ?? 0) + bytes,
    });
  }

  return Promise.all(
    devices.entries().map(async ([device, need]) => {
      const { bavail, bsize, type } = await statfs(need.path);
      const compresses = COMPRESSING_FILE_SYSTEMS.includes(type);
      return { ...need, device, free: bavail * bsize, compresses };
    }),
  );
}

/** Says where the new cluster does not fit beside the old one, with room to replay its WAL. */
export async function lackOfRoomForBoth(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
  copiedSegments: number,
): Promise<string | undefined> {
  const replayed = Math.min(plan.replay.segments.length, MAX_REPLAY_SEGMENTS);
  const needs = await needsOf(op, plan, image, Math.max(copiedSegments, replayed) + SPARE_SEGMENTS);
  const short = needs.find(({ needed, free }) => free < needed * HEADROOM);
  return (
    short &&
    `"${short.path}" has ${formatSize(short.free)} free, and both clusters need ${formatSize(short.needed * HEADROOM)}`
  );
}

/** Refuses a restore whose files cannot fit, counting the space that emptying will free. */
export async function assertRoom(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
  copiedSegments: number,
  alsoFreed: readonly string[] = [],
): Promise<void> {
  const { pgdata, walDirectory, tablespaceFolders, preserved } = plan.destination;
  for (const need of await needsOf(op, plan, image, copiedSegments)) {
    const { device, path, needed, free } = need;
    if (free >= needed || need.compresses) continue;

    const directories = [pgdata, walDirectory, ...tablespaceFolders, ...alsoFreed];
    const available =
      free + (await op.pool.run('measureDirectories', { directories, preserved, device }));
    if (available >= needed) continue;

    throw new PgmusterError('DISK_FULL', `the restore needs ${formatSize(needed)} in "${path}"`, {
      facts: { path, neededBytes: needed, availableBytes: available },
      hint: 'The destination is untouched. Free some space, or restore to a larger disk.',
    });
  }
}

/** A recovery keeps about max_wal_size of what it replays, which is this many by default. */
const MAX_REPLAY_SEGMENTS = 64;
const SPARE_SEGMENTS = 3;

/** Replay makes tables grow. */
const HEADROOM = 1.1;

/** ZFS and Btrfs can hold more than their free space says. */
const COMPRESSING_FILE_SYSTEMS = [0x2fc12fc1, 0x9123683e];
