import { open } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists } from '#common/files';
import {
  parseSegmentName,
  segmentStart,
  timelineOfName,
  walFileKind,
} from '#postgres/wal/wal-name';
import { LONG_HEADER_SIZE, readSegmentHeader } from '#postgres/wal/wal-page';
import type { ClusterIdentity } from '#repository/description';

import { ArchiveDirectory } from './archive-directory.js';
import type { LooseWal } from './wal-source.js';

type WalIdentity = Pick<ClusterIdentity, 'systemIdentifier' | 'walSegmentSize'>;

/** The cluster's segments and history files in a folder, in order. */
export async function writtenIn(cluster: WalIdentity, folder: string): Promise<LooseWal[]> {
  const files: LooseWal[] = [];
  const directory = new ArchiveDirectory(folder, cluster.systemIdentifier);
  for (const name of await directory.names()) {
    if (walFileKind(name) === 'history' && (await directory.isForeign(name))) continue;
    const file = { name, origin: 'destination', path: join(folder, name) } as const;
    if (await isWritten(cluster, file, files.at(-1))) files.push(file);
  }
  return files;
}

/**
 * The server renames old segments for future use; those still have their old header. After a promotion
 * it may give one of the old timeline the same position on the new, so the address alone does not tell.
 */
async function isWritten(
  cluster: WalIdentity,
  { name, path }: LooseWal,
  before: LooseWal | undefined,
): Promise<boolean> {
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
  if (header?.systemIdentifier !== cluster.systemIdentifier || header.address !== address) {
    return false;
  }

  const timeline = timelineOfName(name);
  const isFirst =
    !before || walFileKind(before.name) !== 'segment' || timelineOfName(before.name) !== timeline;
  return isFirst || header.timeline === timeline;
}
