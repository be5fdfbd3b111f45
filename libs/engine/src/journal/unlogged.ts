import { parseSegmentName, walFileKind } from '#postgres/wal/wal-name';
import { WAL_PAGE_SIZE } from '#postgres/wal/wal-page';
import { WalReader } from '#postgres/wal/wal-reader';
import { stopsLogging } from '#postgres/wal/wal-record';
import type { Repository } from '#repository/repository';
import type { WalFile } from '#repository/wal/wal-object';

import { updateJournal } from './sightings.js';

/** Notes the segments in which the server went over to wal_level = minimal. */
export async function noteUnlogged(
  repository: Repository,
  names: readonly string[],
): Promise<void> {
  if (names.length === 0) return;
  await updateJournal(repository, ({ unlogged }) =>
    names.every((name) => unlogged.includes(name))
      ? undefined
      : { unlogged: [...new Set([...unlogged, ...names])].sort() },
  );
}

/**
 * A server that archives begins a segment as it shuts down, so a restart under wal_level = minimal
 * shows on a segment's first page. After a crash it can lie anywhere, and validation finds it.
 */
export async function noteIfUnlogged(repository: Repository, file: WalFile): Promise<void> {
  if (walFileKind(file.name) !== 'segment') return;
  const { walSegmentSize } = repository.cluster;
  const { number } = parseSegmentName(file.name, walSegmentSize);

  for (const record of new WalReader(walSegmentSize).read(file.bytes, number)) {
    if (stopsLogging(record)) return noteUnlogged(repository, [file.name]);
    if (record.end % BigInt(walSegmentSize) > WAL_PAGE_SIZE) return;
  }
}
