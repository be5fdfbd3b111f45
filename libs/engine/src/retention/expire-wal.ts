import type { Catalog } from '#catalog/catalog';
import { walNeeds } from '#catalog/wal-needs';
import { sum } from '#common/units';
import { parseSegmentName, walFileKind, type Segment } from '#postgres/wal/wal-name';
import type { Repository } from '#repository/repository';
import { archivedKey } from '#repository/wal/wal-names';
import type { WalOrigin } from '#repository/wal/wal-store';

import { laterFullsOf } from '../generations/successors.js';
import { inEachGeneration, type Operation } from '../operation.js';
import { freeingOf, type Freeing } from './locked-space.js';

/**
 * Removes the WAL that no backup can use, and returns how many files that was. It needs no lease:
 * what no backup can use now, no later backup can use either.
 */
export async function expireWal(op: Operation): Promise<number> {
  return sum(await inEachGeneration(op, expireInGeneration), Number);
}

async function expireInGeneration(op: Operation): Promise<number> {
  const { wal, events, reverts, cluster } = op.repository;
  let count = 0;
  let freeing: Freeing | undefined;
  for (const [origin, names] of await unneededWal(op)) {
    const last = origin === 'archived' ? names.at(-1) : undefined;
    if (last) freeing = await (await freeingOf(op.repository))?.(archivedKey(last));
    await wal.remove(origin, names);
    count += names.length;
    if (!last) continue;
    // The index names tables, which must not outlast their WAL. Removing too much of it is harmless.
    await events.removeBefore(parseSegmentName(last, cluster.walSegmentSize).number + 1);
    const { backups } = await op.repository.records.load();
    const starts = backups.flatMap(({ wal: range }) => (range ? [Number(range.start)] : []));
    if (starts.length > 0) await reverts.removeBefore(Math.min(...starts));
  }

  await expireStreamed(op);

  if (count > 0) {
    op.log(
      'info',
      `expired ${count} WAL file${count === 1 ? '' : 's'}${freeing ? `; ${freeing.sentence.replace(/^its/, 'that')}` : ''}`,
    );
  }
  return count;
}

/** The last segment of a timeline that has ended is never whole, so its pieces go when it is no longer needed. */
async function expireStreamed({ repository }: Operation): Promise<void> {
  const { stream, records, cluster } = repository;
  const names = await stream.names();
  if (names.length === 0) return;

  const isNeeded = await needsOf(repository, await records.load());
  for (const name of names) {
    if (!isNeeded(parseSegmentName(name, cluster.walSegmentSize))) await stream.remove(name);
  }
}

/** Which segments of a generation the backups in `catalog` need. */
export async function needsOf(
  repository: Repository,
  catalog: Catalog,
): Promise<(segment: Segment) => boolean> {
  const { wal, leases, cluster } = repository;
  // The horizon before the holds. A restore holds first and reads the horizon second.
  const held = catalog.horizon.size === 0 ? undefined : await leases.heldBackups();
  const isSuperseded = (await laterFullsOf(repository, catalog)).length > 0;
  return walNeeds(catalog, await wal.histories(), cluster.walSegmentSize, held, isSuperseded);
}

/** Goes by the stored catalog, or by one that a dry run supposes. */
export async function unneededWal(
  { repository }: Operation,
  supposed?: Catalog,
): Promise<Array<[WalOrigin, string[]]>> {
  const { wal, records, cluster } = repository;

  // The files first: a backup that the catalog does not show yet starts after all of them.
  const byOrigin: Array<[WalOrigin, string[]]> = [
    ['archived', await wal.list('archived')],
    ['saved', await wal.list('saved')],
  ];
  const isNeeded = await needsOf(repository, supposed ?? (await records.load()));

  const isExpired = (name: string): boolean =>
    walFileKind(name) !== 'history' && !isNeeded(parseSegmentName(name, cluster.walSegmentSize));
  return byOrigin.map(([origin, names]) => [origin, names.filter(isExpired)]);
}
