import { readFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';

import { PgmusterError, hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import { parseLsn } from '#postgres/wal/lsn';
import { parseSegmentName, segmentStart, walFileKind } from '#postgres/wal/wal-name';
import type { WalFile } from '#repository/wal/wal-object';

import type { Operation } from '../operation.js';
import { assertNotForeign } from '../own-cluster.js';
import { readMarker } from '../restore-marker.js';
import { archiveDirectoryOf } from './archive-directory.js';
import { isExpected } from './expected-segments.js';
import { Spool } from './spool.js';
import { readLooseWal, readStored } from './wal-source.js';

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
 * such file, or that it is not needed, since a recovery takes that for the end of WAL.
 */
export async function fetchWalFile(op: Operation, request: FetchRequest): Promise<boolean> {
  const { name } = request;
  if (walFileKind(name) === undefined) {
    throw new PgmusterError('INVALID_ARGUMENT', `"${name}" is not the name of a WAL file`, {
      facts: { name },
      hint: "Use it as: restore_command = 'pgmuster archive-get -B REPOSITORY %f %p'",
    });
  }

  const spool = Spool.beside(request.path);
  if (spool) await assertNotForeign(op.repository, spool.pgdata);

  const file = await findWalFile(op, name, { leftAt: spool?.storedPath(name) }).catch(
    async (error: unknown) => {
      const isOnlyReadAhead =
        hasCode(error, 'CORRUPT_DATA') && spool && (await liesPastTarget(op, spool.pgdata, name));
      if (!isOnlyReadAhead) throw error;
    },
  );
  if (file) {
    // No prefetcher may be running to do this. If it fails, the write says what is wrong.
    await spool?.yieldRoom(op.repository.cluster.walSegmentSize).catch(() => {});
    await writeFile(request.path, file.bytes, { mode: 0o600 });
    return true;
  }

  // A mount that has gone since the start leaves an empty directory, in which all seems absent.
  if (op.repository.capabilities.mayLookEmpty) await op.repository.assertPresent();
  if (request.needsArchive) await stat(op.arclogPath!);
  if (isExpected(request.expected, name)) {
    throw new PgmusterError('WAL_GAP', `${name} was there at the restore and is gone now`, {
      facts: { segment: name },
      hint: 'Put it back and start the server again, or restore again from a newer backup.',
    });
  }
  return false;
}

/** A server reads ahead of its replay, and so may ask for a segment that its restore does not need. */
async function liesPastTarget(op: Operation, pgdata: string, name: string): Promise<boolean> {
  const target = (await readMarker(pgdata))?.landing?.to;
  const isRecovering = await ifExists(stat(join(pgdata, 'recovery.signal')));
  if (!target || !isRecovering || walFileKind(name) !== 'segment') return false;
  const { walSegmentSize } = op.repository.cluster;
  const { number } = parseSegmentName(name, walSegmentSize);
  return segmentStart(number, walSegmentSize) >= parseLsn(target);
}

/** `leftAt` is where a restore may have left the stored object, which it had fetched anyway. */
export async function findWalFile(
  { repository, arclogPath }: Pick<Operation, 'repository' | 'arclogPath'>,
  name: string,
  { reuse, leftAt }: { reuse?: Buffer; leftAt?: string } = {},
): Promise<WalFile | undefined> {
  const path = await archiveDirectoryOf({ repository, arclogPath })?.locate(name);
  const decodeLeft = async (): Promise<WalFile> =>
    repository.wal.decode(name, await readFile(leftAt!), reuse);
  const left = leftAt === undefined ? undefined : await decodeLeft().catch(() => undefined);
  const stored =
    left ?? (await readStored(repository, { name, origin: 'archived', secondCopy: path }, reuse));
  if (stored) {
    repository.wal.assertOwn(stored);
    return stored;
  }

  const file = path === undefined ? undefined : await readLooseWal(name, path, reuse);
  // A file that the archiver is still copying is not archived yet.
  const size = walFileKind(name) === 'segment' ? repository.cluster.walSegmentSize : 1;
  if (!file || file.bytes.length < size) return undefined;

  repository.wal.assertOwn(file);
  return file;
}
