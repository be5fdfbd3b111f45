import { basename, join } from 'node:path';

import { mapConcurrently } from '#common/concurrency';
import { PgmusterError, explain } from '#common/errors';
import { SECOND } from '#common/units';
import { readyFiles } from '#postgres/archive-status';
import { walFileKind } from '#postgres/wal-name';
import { walObjectCapacity } from '#repository/wal-object';

import type { Operation } from '../operation.js';
import { Spool } from './spool.js';
import { readLooseWal } from './wal-source.js';

/** The server frees nothing while a call runs, so a call works ahead for only this long. */
const MAX_WORK_AHEAD = 30 * SECOND;

/** Starting the threads costs more than they save on fewer files. */
const MIN_PARALLEL_FILES = 2;

export interface PushRequest {
  readonly path: string;
  readonly compress: boolean;
  /** The command line, as `bin/pgmuster` will compare it. */
  readonly call: string;
}

/** Returns once the file is durable in the repository. Also stores what waits behind it. */
export async function pushWalFile(
  op: Operation,
  { path, compress, call }: PushRequest,
): Promise<void> {
  const name = basename(path);
  const spool = Spool.beside(path);
  const ready = spool ? await readyFiles(spool.pgdata).catch(() => []) : [];
  const others = ready.filter((other) => other !== name);
  if (others.length >= MIN_PARALLEL_FILES) op.pool.warmUp();

  const file = walFileKind(name) && (await readLooseWal(name, path));
  if (!file) {
    throw new PgmusterError(
      'INVALID_ARGUMENT',
      `"${path}" ${walFileKind(name) ? 'does not exist' : 'is not a WAL file'}`,
      {
        facts: { path },
        hint: "Use it as: archive_command = 'pgmuster archive-push -B REPOSITORY %p'",
      },
    );
  }
  await op.repository.wal.archive(file, compress);
  if (!spool || others.length < MIN_PARALLEL_FILES) return;

  // This call has succeeded. Another file's trouble is for that file's own call to report.
  try {
    await spool.create();
    const waiting = new Set(ready.map((other) => `${other}.pushed`));
    await spool.remove(
      (await spool.names()).filter((note) => note.endsWith('.pushed') && !waiting.has(note)),
    );
    const signal = AbortSignal.any([op.signal, AbortSignal.timeout(MAX_WORK_AHEAD)]);
    await pushInOrder(
      { repository: op.repository, pool: op.pool, signal },
      spool.pgdata,
      others,
      compress,
      (other) => spool.note(other, 'pushed', call, name),
    );
  } catch (error) {
    op.log('debug', `stopped working ahead: ${explain(error).message}`);
  }
}

/**
 * Stores files of pg_wal. They are compressed side by side and made visible one after another, so
 * that a crash in between leaves no gap.
 */
export async function pushInOrder(
  op: Pick<Operation, 'repository' | 'pool' | 'signal'>,
  pgdata: string,
  names: readonly string[],
  compress: boolean,
  onStored?: (name: string) => Promise<void>,
): Promise<void> {
  let turn: Promise<void> = Promise.resolve();
  const capacity = walObjectCapacity(op.repository.cluster.walSegmentSize);
  const spare: SharedArrayBuffer[] = [];

  // More lanes than threads, so that the threads go on while a file is being synced.
  await mapConcurrently(names.filter(walFileKind), 2 * op.pool.size + 1, (name) => {
    op.signal.throwIfAborted();
    const request = { name, path: join(pgdata, 'pg_wal', name), compress };
    const into = spare.pop() ?? new SharedArrayBuffer(capacity);
    const encoding = op.pool.run('encodeWalFile', { ...request, into });

    turn = Promise.allSettled([turn, encoding]).then(async ([earlier]) => {
      if (earlier.status === 'rejected') throw earlier.reason;
      const length = await encoding;
      if (length === undefined) return;

      const isNew = await op.repository.wal.archiveEncoded(name, new Uint8Array(into, 0, length));
      spare.push(into);
      if (!isNew) await op.pool.run('storeWalFile', { ...request, shelf: 'archived' });
      await onStored?.(name);
    });
    return turn;
  });
}
