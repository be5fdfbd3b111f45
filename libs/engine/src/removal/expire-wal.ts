import type { Catalog } from '#catalog/catalog';
import { walNeeds } from '#catalog/wal-needs';
import { parseSegmentName, walFileKind } from '#postgres/wal-name';
import type { WalShelf } from '#repository/wal-store';

import type { Operation } from '../operation.js';

/**
 * Removes the WAL that no backup can use, and returns how many files that was. It needs no lease:
 * what no backup can use now, no later backup can use either.
 */
export async function expireWal(op: Operation): Promise<number> {
  let count = 0;
  for (const [shelf, names] of await unneededWal(op)) {
    await op.repository.wal.remove(shelf, names);
    count += names.length;
  }

  if (count > 0) op.log('info', `expired ${count} WAL file${count === 1 ? '' : 's'}`);
  return count;
}

/** Goes by the stored catalog, or by one that a dry run supposes. */
export async function unneededWal(
  { repository }: Operation,
  supposed?: Catalog,
): Promise<Array<[WalShelf, string[]]>> {
  const { wal, records, leases, cluster } = repository;

  // The files first: a backup that the catalog does not show yet starts after all of them.
  const shelves: Array<[WalShelf, string[]]> = [
    ['archived', await wal.list('archived')],
    ['saved', await wal.list('saved')],
  ];
  const catalog = supposed ?? (await records.load());
  // The horizon before the holds. A restore holds first and reads the horizon second.
  const held = catalog.horizon.size === 0 ? undefined : await leases.heldBackups();
  const isNeeded = walNeeds(catalog, await wal.histories(), cluster.walSegmentSize, held);

  const isExpired = (name: string): boolean =>
    walFileKind(name) !== 'history' && !isNeeded(parseSegmentName(name, cluster.walSegmentSize));
  return shelves.map(([shelf, names]) => [shelf, names.filter(isExpired)]);
}
