import { stat, statfs } from 'node:fs/promises';

import { PgmusterError } from '#common/errors';
import { formatSize, sum } from '#common/units';
import type { ChainImage } from '#repository/chain-image';

import type { Operation } from '../operation.js';
import { nearestExisting } from './destination-guards.js';
import type { RestorePlan } from './plan.js';

/** Refuses a restore whose files cannot fit, counting the space that emptying will free. */
export async function assertRoom(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
  copiedSegments: number,
): Promise<void> {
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
      folder: destination.walLink ?? destination.pgdata,
      bytes: copiedSegments * op.repository.cluster.walSegmentSize,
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

  for (const [device, { path, needed }] of devices) {
    const { bavail, bsize, type } = await statfs(path);
    if (bavail * bsize >= needed || COMPRESSING_FILE_SYSTEMS.includes(type)) continue;

    const directories = [destination.pgdata, ...destination.tablespaceFolders];
    const freed = await op.pool.run('measureDirectories', {
      directories,
      spared: destination.spared,
      device,
    });
    const available = bavail * bsize + freed;
    if (available >= needed) continue;

    throw new PgmusterError('DISK_FULL', `the restore needs ${formatSize(needed)} in "${path}"`, {
      facts: { path, neededBytes: needed, availableBytes: available },
      hint: 'The destination is untouched. Free some space, or restore to a larger disk.',
    });
  }
}

/** ZFS and Btrfs can hold more than their free space says. */
const COMPRESSING_FILE_SYSTEMS = [0x2fc12fc1, 0x9123683e];
