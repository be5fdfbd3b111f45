import { open, stat } from 'node:fs/promises';

import { PgmusterError, corruptData, hasCode, unlessCorrupt } from '#common/errors';
import { ifExists } from '#common/files';
import { MIB } from '#common/units';
import type { BackupSource } from '#repository/backup-source';
import type { Repository } from '#repository/repository';
import type { WalFile } from '#repository/wal/wal-object';
import type { WalOrigin } from '#repository/wal/wal-store';

export interface LooseWal {
  readonly name: string;
  readonly origin: 'arclog' | 'destination';
  readonly path: string;
  readonly partial?: boolean;
}

interface StoredWal {
  readonly name: string;
  readonly origin: WalOrigin;
  /** A path at which there may be a second copy, in case the stored one has rotted. */
  readonly secondCopy?: string;
  /** The file is the segment's `.partial`: a server or pg_receivewal stopped in the middle of it. */
  readonly partial?: boolean;
}

/** The first segment of a timeline that has archived none yet: its parent's, as far as the fork. */
interface StandIn {
  readonly name: string;
  readonly origin: 'stand-in';
  readonly parent: WalSource;
  readonly cutAt: number;
  readonly partial?: boolean;
}

/** A segment of which a stream has stored the start. */
interface StreamedWal {
  readonly name: string;
  readonly origin: 'streamed';
  readonly partial?: boolean;
}

/** Where a restore finds a WAL file. */
export type WalSource = StoredWal | LooseWal | StreamedWal | StandIn;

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

/** `isBroken` says that more of a streamed segment was stored than can be read. */
export async function readWalSource(
  repository: BackupSource,
  source: WalSource,
  reuse?: Buffer,
): Promise<WalFile & { readonly isBroken?: boolean }> {
  const { name } = source;
  if (source.origin === 'stand-in') {
    const file = await readWalSource(repository, source.parent, reuse);
    return { ...file, name, bytes: file.bytes.fill(0, source.cutAt) };
  }

  const file =
    'path' in source
      ? ((await readLooseWal(name, source.path, reuse)) ??
        (await repository.wal.read('archived', name, reuse)))
      : source.origin === 'streamed'
        ? await readStreamed(repository, name, reuse)
        : await readStored(repository, source, reuse);
  if (!file) throw corruptData(`${name} has gone missing`, { file: name });

  repository.wal.assertOwn(file);
  return { ...file, name };
}

/** Its pieces go once the segment is archived, which may be while they are read. */
async function readStreamed(
  repository: BackupSource,
  name: string,
  reuse?: Buffer,
): Promise<WalFile | undefined> {
  const streamed = await repository.stream.read(name, reuse);
  if (streamed && !streamed.isBroken) return streamed;
  const whole = await repository.wal.read('archived', name, reuse);
  if (whole || (streamed?.length ?? 0) > 0) return whole ?? streamed;
  throw new PgmusterError(
    'CORRUPT_DATA',
    `the first streamed piece of ${name} is missing or damaged`,
    {
      facts: { file: name },
      hint: 'If the server is there, a stream stores it again. Else aim before it, or at the timeline before: "pgmuster show windows" says what can be restored.',
    },
  );
}

export async function readStored(
  repository: BackupSource,
  { name, origin, secondCopy, partial }: StoredWal,
  reuse?: Buffer,
): Promise<WalFile | undefined> {
  try {
    return await repository.wal.read(origin, partial ? `${name}.partial` : name, reuse);
  } catch (error) {
    const file =
      secondCopy !== undefined &&
      hasCode(error, 'CORRUPT_DATA') &&
      (await readLooseWal(name, secondCopy, reuse));
    if (!file) throw error;
    try {
      repository.wal.assertOwn(file);
    } catch {
      // A torn file, or another cluster's, is no second copy.
      throw error;
    }
    return file;
  }
}

/** When the server last wrote to the file, if that can be told. */
export async function writtenAt(
  repository: BackupSource,
  source: WalSource,
): Promise<number | undefined> {
  if ('path' in source) return (await ifExists(stat(source.path)))?.mtimeMs;
  return unlessCorrupt(repository.wal.writtenAt(source.name));
}

/** The bytes of each segment that can be read, one at a time, on the calling thread. */
export async function* readSegments(
  repository: BackupSource,
  sources: readonly WalSource[],
): AsyncGenerator<Buffer> {
  for (const source of sources) {
    const file = await unlessCorrupt(readWalSource(repository, source));
    if (file) yield file.bytes;
  }
}

const AHEAD_BYTES = 48 * MIB;
const MAX_AHEAD = 16;

/** Keeps the first of the segments that are `next` to be read on their way from a bucket. */
export function fetchAhead(repository: Repository, next: readonly WalSource[]): void {
  if (!repository.capabilities.hasCostlyRequests) return;
  const ahead = Math.min(MAX_AHEAD, Math.floor(AHEAD_BYTES / repository.cluster.walSegmentSize));
  repository.wal.fetchAhead(
    next
      .slice(0, ahead + 1)
      .filter(({ origin, partial }) => origin === 'archived' && !partial)
      .map(({ name }) => name),
  );
}
