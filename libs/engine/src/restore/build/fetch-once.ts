import { statfs } from 'node:fs/promises';

import { GIB } from '#common/units';
import { BACKUPS_PREFIX, WAL_PREFIX } from '#repository/layout';
import { Stash } from '#storage/remote/stash';

import type { Operation } from '../../operation.js';
import { nearestExisting } from '../observe/destination-guards.js';

/** Left free besides the restored cluster, for its WAL and its growth. */
const SPARE = 2 * GIB;

/**
 * A restore may prove its bytes before it writes them, and its recovery reads the WAL again. So what
 * it fetches from a bucket is kept on the destination's disk, as far as that has room to spare.
 */
export async function openStash(
  { repository }: Operation,
  pgdata: string,
): Promise<Stash | undefined> {
  if (!repository.remote) return undefined;
  const { backups } = await repository.records.recent();
  const cluster = backups.reduce((most, { sizes }) => Math.max(most, sizes.cluster), 0);
  const directory = await nearestExisting(pgdata);
  const { bavail, bsize } = await statfs(directory);

  // The WAL is copied from there into pg_wal.
  const room = (bavail * bsize - 1.25 * cluster - Math.min(SPARE, 4 * cluster)) / 2;
  return room > 0 ? Stash.open(directory, room) : undefined;
}

/** Packs are worth their room only when they will be read twice. */
export function useStash(
  { repository }: Operation,
  stash: Stash | undefined,
  withPacks = true,
): void {
  repository.remote?.useStash(
    stash,
    (key) =>
      key.startsWith(WAL_PREFIX) ||
      (key.startsWith(BACKUPS_PREFIX) && (withPacks || !key.endsWith('.pack'))),
  );
}
