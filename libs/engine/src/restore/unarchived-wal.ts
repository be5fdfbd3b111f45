import { open, readdir } from 'node:fs/promises';
import { join } from 'node:path';

import { unlessCorrupt } from '#common/errors';
import { ifExists } from '#common/files';
import { parseSegmentName, segmentStart, walFileKind } from '#postgres/wal-name';
import { LONG_HEADER_SIZE, readSegmentHeader } from '#postgres/wal-page';
import { extentOf } from '#postgres/wal-reader';
import type { Repository } from '#repository/repository';

import type { WalInventory } from '../wal/wal-inventory.js';
import { readWalSource, type LooseWal, type WalSource } from '../wal/wal-source.js';
import type { Destination } from './destination.js';

/** Where the cluster's unarchived WAL stays when the repository cannot take it. */
export const KEPT_WAL = 'pg_wal/pgmuster_kept';

/** Where unarchived WAL goes that may be a clone's, and so is not replayed. */
export const FOREIGN_WAL = 'pg_wal/pgmuster_foreign';

/**
 * Adds partial segments and what earlier restores saved to the inventory, and what the destination holds if it is
 * `trusted`. Returns the files in the destination's pg_wal that are nowhere else.
 */
export async function addUnarchivedWal(
  repository: Repository,
  inventory: WalInventory,
  { pgdata, trusted }: Destination,
  forStandby: boolean,
): Promise<LooseWal[]> {
  const unknown = async (folder: string): Promise<LooseWal[]> => {
    const names = ((await ifExists(readdir(join(pgdata, folder)))) ?? []).filter(
      (name) => !inventory.files.has(name),
    );
    const files: LooseWal[] = [];
    for (const name of names) {
      const file = { name, origin: 'destination', path: join(pgdata, folder, name) } as const;
      if (await isWritten(repository, file)) files.push(file);
    }
    return files;
  };

  const current = await unknown('pg_wal');
  // Its primary may have gone another way than WAL that was never archived.
  if (forStandby) return current;

  const saved = (await repository.wal.list('saved')).map(
    (name) => ({ name, origin: 'saved' }) as const,
  );
  const versions = Map.groupBy<string, WalSource>(
    [
      ...(trusted ? [...current, ...(await unknown(KEPT_WAL))] : []),
      ...(trusted === 'by request' ? await unknown(FOREIGN_WAL) : []),
      ...saved,
      ...inventory.partials.filter(({ name }) => !inventory.files.has(name)),
    ],
    ({ name }) => name,
  );

  for (const sources of versions.values()) await inventory.add(await longest(repository, sources));
  return current.filter((file) =>
    trusted ? inventory.files.get(file.name) === file : !versions.has(file.name),
  );
}

/** The server renames old segments for future use; those still have their old header. */
async function isWritten({ cluster }: Repository, { name, path }: LooseWal): Promise<boolean> {
  const kind = walFileKind(name);
  if (kind !== 'segment') return kind === 'history';

  await using handle = await ifExists(open(path, 'r'));
  if (!handle || (await handle.stat()).size !== cluster.walSegmentSize) return false;

  const { buffer } = await handle.read({ buffer: Buffer.alloc(LONG_HEADER_SIZE), position: 0 });
  const header = readSegmentHeader(buffer);
  const address = segmentStart(
    parseSegmentName(name, cluster.walSegmentSize).number,
    cluster.walSegmentSize,
  );
  return header?.systemIdentifier === cluster.systemIdentifier && header.address === address;
}

/** Of several copies of a segment that was still being written, the first that goes furthest. */
async function longest(repository: Repository, sources: readonly WalSource[]): Promise<WalSource> {
  let best = { source: sources[0]!, end: -1n };
  if (sources.length === 1 || walFileKind(best.source.name) !== 'segment') return best.source;

  for (const source of sources) {
    const file = await unlessCorrupt(readWalSource(repository, source));
    const end = file ? extentOf(file.bytes).end : -1n;
    if (end > best.end) best = { source, end };
  }
  return best.source;
}
