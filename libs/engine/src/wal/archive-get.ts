import { stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { PgmusterError } from '#common/errors';
import { walFileKind } from '#postgres/wal-name';
import type { WalFile } from '#repository/wal-object';

import type { Operation } from '../operation.js';
import { isExpected } from './expected-segments.js';
import { readLooseWal, readWalSource } from './wal-source.js';

export interface FetchRequest {
  readonly name: string;
  readonly path: string;
  /** The segments that the restore saw, as `describeExpected` writes them. */
  readonly expected?: string;
  /** Without the archive directory nothing is certain. A bare host has only its name, in pg_rman.ini. */
  readonly needsArchive?: boolean;
}

/**
 * Writes an archived WAL file to `path`. Returns false only when it is certain that there is no
 * such file, since a recovery takes that for the end of WAL.
 */
export async function fetchWalFile(op: Operation, request: FetchRequest): Promise<boolean> {
  const { name } = request;
  if (walFileKind(name) === undefined) {
    throw new PgmusterError('INVALID_ARGUMENT', `"${name}" is not the name of a WAL file`, {
      facts: { name },
      hint: "Use it as: restore_command = 'pgmuster archive-get -B REPOSITORY %f %p'",
    });
  }

  const file = await findWalFile(op, name);
  if (file) {
    await writeFile(request.path, file.bytes, { mode: 0o600 });
    return true;
  }

  // A mount that has gone since the start leaves an empty directory, in which all seems absent.
  await op.repository.assertPresent();
  if (request.needsArchive) await stat(op.arclogPath!);
  if (isExpected(request.expected, name)) {
    throw new PgmusterError('WAL_GAP', `${name} was there at the restore and is gone now`, {
      facts: { segment: name },
      hint: 'Put it back and start the server again, or restore again from a newer backup.',
    });
  }
  return false;
}

export async function findWalFile(
  { repository, arclogPath }: Pick<Operation, 'repository' | 'arclogPath'>,
  name: string,
  reuse?: Buffer,
): Promise<WalFile | undefined> {
  const path = arclogPath === undefined ? undefined : join(arclogPath, name);
  if ((await repository.wal.storedSize(name)) !== undefined) {
    return readWalSource(repository, { name, origin: 'archived', spare: path }, reuse);
  }

  const file = path === undefined ? undefined : await readLooseWal(name, path, reuse);
  // A file that the archiver is still copying is not archived yet.
  const size = walFileKind(name) === 'segment' ? repository.cluster.walSegmentSize : 1;
  if (!file || file.bytes.length < size) return undefined;

  repository.wal.assertOwn(file);
  return file;
}
