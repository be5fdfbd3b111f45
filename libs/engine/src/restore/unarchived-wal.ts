import { open, readdir, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';

import { ifExists } from '#common/files';
import { readyFiles } from '#postgres/archive-status';
import {
  historyFileName,
  parseSegmentName,
  segmentStart,
  timelineOfName,
  walFileKind,
} from '#postgres/wal-name';
import { LONG_HEADER_SIZE, readSegmentHeader } from '#postgres/wal-page';
import { extentOf } from '#postgres/wal-reader';
import type { Repository } from '#repository/repository';

import type { WalInventory } from '../wal/wal-inventory.js';
import { readLooseWal, readWalSource, type WalSource } from '../wal/wal-source.js';

/**
 * Adds the WAL that was never archived: what the destination's pg_wal holds, and what earlier
 * restores saved from it. Returns the timelines of the destination that nothing else knows.
 */
export async function addUnarchivedWal(
  repository: Repository,
  inventory: WalInventory,
  pgdata: string,
): Promise<Set<number>> {
  const saved = await repository.wal.list('saved');
  for (const name of saved.filter((entry) => walFileKind(entry) === 'history')) {
    await inventory.add({ name, origin: 'saved' });
  }

  const names = (await ifExists(readdir(join(pgdata, 'pg_wal')))) ?? [];
  const sourceOf = (name: string): WalSource & { path: string } => ({
    name,
    origin: 'destination',
    path: join(pgdata, 'pg_wal', name),
  });
  const ready = await readyFiles(pgdata);
  const isolated = new Set<number>();

  for (const timeline of new Set(names.filter((name) => walFileKind(name)).map(timelineOfName))) {
    const history = sourceOf(historyFileName(timeline));
    if (await isIsolated(repository, inventory, history, ready)) isolated.add(timeline);
    else if (names.includes(history.name)) await inventory.add(history);
  }

  for (const name of names.filter((entry) => walFileKind(entry) === 'segment')) {
    const source = sourceOf(name);
    if (inventory.files.has(name) || isolated.has(timelineOfName(name))) continue;
    if (!(await isWritten(repository, source))) continue;
    if (!saved.includes(name) || (await isNoShorterThanSaved(repository, source)))
      await inventory.add(source);
  }

  for (const name of saved) await inventory.add({ name, origin: 'saved' });
  return isolated;
}

/**
 * A copy that was promoted with archiving off has a timeline of its own, whose number the real
 * cluster may use too. Its WAL must be neither replayed nor kept.
 */
async function isIsolated(
  repository: Repository,
  inventory: WalInventory,
  history: WalSource & { path: string },
  ready: readonly string[],
): Promise<boolean> {
  const own = await readLooseWal(history.name, history.path);
  if (!own) return false;

  const known = inventory.files.get(history.name);
  if (!known) return !ready.includes(history.name) && !(await wasArchived(history.path));
  return !(await readWalSource(repository, known)).bytes.equals(own.bytes);
}

async function wasArchived(path: string): Promise<boolean> {
  return (
    (await ifExists(stat(join(path, '../archive_status', `${basename(path)}.done`)))) !== undefined
  );
}

/** The server renames old segments for future use; those still have their old header. */
async function isWritten(
  { cluster }: Repository,
  { name, path }: { name: string; path: string },
): Promise<boolean> {
  await using handle = await ifExists(open(path, 'r'));
  if (!handle || (await handle.stat()).size !== cluster.walSegmentSize) return false;

  const { buffer } = await handle.read({ buffer: Buffer.alloc(LONG_HEADER_SIZE), position: 0 });
  const header = readSegmentHeader(buffer);
  const { number } = parseSegmentName(name, cluster.walSegmentSize);
  return (
    header?.systemIdentifier === cluster.systemIdentifier &&
    header.address === segmentStart(number, cluster.walSegmentSize)
  );
}

async function isNoShorterThanSaved(repository: Repository, source: WalSource): Promise<boolean> {
  const saved = await repository.wal.readIfWhole('saved', source.name);
  return (
    !saved ||
    extentOf((await readWalSource(repository, source)).bytes).end >= extentOf(saved.bytes).end
  );
}
