import { open, stat } from 'node:fs/promises';

import { corruptData, hasCode, unlessCorrupt } from '#common/errors';
import { ifExists } from '#common/files';
import type { Repository } from '#repository/repository';
import type { WalFile } from '#repository/wal-object';
import type { WalShelf } from '#repository/wal-store';

export interface LooseWal {
  readonly name: string;
  readonly origin: 'arclog' | 'destination';
  readonly path: string;
  readonly partial?: boolean;
}

interface StoredWal {
  readonly name: string;
  readonly origin: WalShelf;
  /** A path at which there may be a second copy, in case the stored one has rotted. */
  readonly spare?: string;
  /** The file is the segment's `.partial`: a server or pg_receivewal stopped in the middle of it. */
  readonly partial?: boolean;
}

/** Where a restore finds a WAL file. */
export type WalSource = StoredWal | LooseWal;

/** Whether the server's archiver has handed the file over, which it does only with whole ones. */
export function isArchived({ origin, partial }: WalSource): boolean {
  return !partial && (origin === 'archived' || origin === 'arclog');
}

/** Reads a WAL file from a directory into `reuse` if it fits. Undefined when there is none. */
export async function readLooseWal(
  name: string,
  path: string,
  reuse?: Buffer,
): Promise<WalFile | undefined> {
  await using handle = await ifExists(open(path, 'r'));
  if (!handle) return undefined;

  const { size, mtimeMs } = await handle.stat();
  if (size > 2 ** 30) throw corruptData(`"${path}" is too large for a WAL file`, { path, size });

  const buffer = reuse && reuse.length >= size ? reuse : Buffer.allocUnsafe(size);
  let length = 0;
  while (length < size) {
    const { bytesRead } = await handle.read(buffer, length, size - length, length);
    if (bytesRead === 0) break;
    length += bytesRead;
  }
  return { name, bytes: buffer.subarray(0, length), writtenAt: mtimeMs };
}

export async function readWalSource(
  repository: Repository,
  source: WalSource,
  reuse?: Buffer,
): Promise<WalFile> {
  const { name } = source;
  const file =
    'path' in source
      ? ((await readLooseWal(name, source.path, reuse)) ??
        (await repository.wal.read('archived', name, reuse)))
      : await readStored(repository, source, reuse);
  if (!file) throw corruptData(`${name} has gone missing`, { file: name });

  repository.wal.assertOwn(file);
  return { ...file, name };
}

async function readStored(
  repository: Repository,
  { name, origin, spare, partial }: StoredWal,
  reuse?: Buffer,
): Promise<WalFile | undefined> {
  try {
    return await repository.wal.read(origin, partial ? `${name}.partial` : name, reuse);
  } catch (error) {
    const file =
      spare !== undefined &&
      hasCode(error, 'CORRUPT_DATA') &&
      (await readLooseWal(name, spare, reuse));
    if (!file) throw error;
    return file;
  }
}

/** When the server last wrote to the file, if that can be told. */
export async function writtenAt(
  repository: Repository,
  source: WalSource,
): Promise<number | undefined> {
  if ('path' in source) return (await ifExists(stat(source.path)))?.mtimeMs;
  return unlessCorrupt(repository.wal.writtenAt(source.name));
}
