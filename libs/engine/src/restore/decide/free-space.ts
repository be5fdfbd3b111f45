import { stat, statfs } from 'node:fs/promises';

import { PgmusterError } from '#common/errors';
import { GIB, formatSize, sum } from '#common/units';
import type { StoredFile } from '#repository/packs/manifest';

import type { Operation } from '../../operation.js';
import { nearestExisting } from '../observe/destination-guards.js';
import type { RestorePlan } from './plan.js';

/** Replay makes tables grow. */
const HEADROOM = 1.1;

/** A recovery keeps about max_wal_size of what it replays, which is this many by default. */
const MAX_REPLAY_SEGMENTS = 64;

/** The segment that is being fetched, the one that is replayed, and the new timeline's first. */
const SPARE_SEGMENTS = 3;

/** A running server is left a tenth of its volume, but no more than this. */
const MAX_RESERVE = 8 * GIB;

/** ZFS and Btrfs can hold more than their free space says. */
const COMPRESSING_FILE_SYSTEMS = [0x2fc12fc1, 0x9123683e];

export interface Room {
  readonly free: number;
  /** What a restore leaves to a server that runs on this file system. */
  readonly reserve: number;
  readonly compresses: boolean;
}

export async function roomAt(path: string): Promise<Room> {
  const { bavail, blocks, bsize, type } = await statfs(path);
  return {
    free: bavail * bsize,
    reserve: Math.min(MAX_RESERVE, (blocks * bsize) / 10),
    compresses: COMPRESSING_FILE_SYSTEMS.includes(type),
  };
}

/** What a restore has yet to write. */
export interface Load {
  readonly files: readonly StoredFile[];
  /** In pg_wal. */
  readonly segments: number;
}

interface Need extends Room {
  readonly device: number;
  readonly path: string;
  readonly needed: number;
}

/** What a load takes on each file system. */
async function needsOf(
  op: Operation,
  { destination, tablespaces }: RestorePlan,
  { files, segments }: Load,
): Promise<Need[]> {
  const folderOf = new Map(tablespaces.map(({ oid, folder }) => [String(oid), folder]));
  const byFolder = Map.groupBy(
    files,
    ({ path }) => folderOf.get(/^pg_tblspc\/(\d+)\//.exec(path)?.[1] ?? '') ?? destination.pgdata,
  );
  const needs = [
    ...byFolder.entries().map(([folder, own]) => ({ folder, bytes: sum(own, ({ size }) => size) })),
    { folder: destination.walDirectory, bytes: segments * op.source.cluster.walSegmentSize },
  ];

  const devices = new Map<number, Need>();
  for (const { folder, bytes } of needs.filter((need) => need.bytes > 0)) {
    const path = await nearestExisting(folder);
    const { dev: device } = await stat(path);
    const needed = (devices.get(device)?.needed ?? 0) + bytes;
    devices.set(device, { device, path, needed, ...(await roomAt(path)) });
  }
  return [...devices.values()];
}

/** The first need that is not met even when the `freed` directories have been emptied. */
async function shortage(
  op: Operation,
  { destination }: RestorePlan,
  needs: readonly Need[],
  freed: readonly string[],
): Promise<Need | undefined> {
  for (const need of needs.filter(({ free, needed }) => free < needed)) {
    const request = { directories: freed, preserved: destination.preserved, device: need.device };
    const free =
      need.free + (freed.length === 0 ? 0 : await op.pool.run('measureDirectories', request));
    if (free < need.needed) return { ...need, free };
  }
  return undefined;
}

/** Says where the new cluster does not fit beside the old one, with room to replay its WAL. */
export async function lackOfRoomForBoth(
  op: Operation,
  plan: RestorePlan,
  load: Load,
  freed: readonly string[],
): Promise<string | undefined> {
  const replayed = Math.min(plan.replay.segments.length, MAX_REPLAY_SEGMENTS) + SPARE_SEGMENTS;
  const needs = await needsOf(op, plan, { ...load, segments: Math.max(load.segments, replayed) });
  const short = await shortage(
    op,
    plan,
    needs.map((need) => ({ ...need, needed: need.needed * HEADROOM })),
    freed,
  );
  return (
    short &&
    `"${short.path}" has ${formatSize(short.free)} free, and both clusters need ${formatSize(short.needed)}`
  );
}

/** Whether the files fit before anything is removed, and leave a running server its reserve. */
export async function fitsBeside(
  op: Operation,
  plan: RestorePlan,
  files: Load['files'],
): Promise<boolean> {
  const needs = await needsOf(op, plan, { files, segments: 0 });
  return needs.every(
    ({ free, needed, reserve }) =>
      free >= needed * HEADROOM + (plan.destination.isRunning ? reserve : 0),
  );
}

/** What a recovery needs in pg_wal at least, when so many segments are put there beforehand. */
export function segmentsToRecover(placed: number): number {
  return placed + SPARE_SEGMENTS;
}

/** Refuses a restore that cannot fit, counting the space that emptying the destination and `alsoFreed` will free. */
export async function assertRoom(
  op: Operation,
  plan: RestorePlan,
  load: Load,
  alsoFreed: readonly string[] = [],
): Promise<void> {
  const { pgdata, walDirectory, tablespaceFolders } = plan.destination;
  const needs = (await needsOf(op, plan, load)).filter(({ compresses }) => !compresses);
  const short = await shortage(op, plan, needs, [
    pgdata,
    walDirectory,
    ...tablespaceFolders,
    ...alsoFreed,
  ]);
  if (!short) return;

  const { path, needed, free } = short;
  throw new PgmusterError('DISK_FULL', `the restore needs ${formatSize(needed)} in "${path}"`, {
    facts: { path, neededBytes: needed, availableBytes: free },
    hint: 'The destination is untouched. Free some space, or restore to a larger disk.',
  });
}
