import { walNeeds } from '#catalog/wal-needs';
import { parseSegmentName, walFileKind } from '#postgres/wal-name';

import type { Operation } from '../operation.js';

/**
 * Removes the WAL that no backup can use, and returns how many files that was. It needs no lease:
 * what no backup can use now, no later backup can use either.
 */
export async function expireWal({ repository, log }: Operation): Promise<number> {
  const { wal, records, cluster } = repository;

  // The files first: a backup that the catalog does not show yet starts after all of them.
  const shelves = [
    { shelf: 'archived', names: await wal.list('archived') },
    { shelf: 'saved', names: await wal.list('saved') },
  ] as const;
  const isNeeded = walNeeds(await records.load(), await wal.histories(), cluster.walSegmentSize);

  let count = 0;
  for (const { shelf, names } of shelves) {
    const expired = names.filter(
      (name) =>
        walFileKind(name) !== 'history' &&
        !isNeeded(parseSegmentName(name, cluster.walSegmentSize)),
    );
    await wal.remove(shelf, expired);
    count += expired.length;
  }

  if (count > 0) log('info', `expired ${count} WAL file${count === 1 ? '' : 's'}`);
  return count;
}
