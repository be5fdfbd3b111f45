import { basename, join } from 'node:path';

import { mapConcurrently } from '#common/concurrency';
import { PgmusterError, explain } from '#common/errors';
import { SECOND } from '#common/units';
import { readyFiles } from '#postgres/wal/archive-status';
import { walFileKind } from '#postgres/wal/wal-name';
import { assertNotOnlyMirror } from '#storage/exclusive-create';

import type { Operation } from '../operation.js';
import { assertNotForeign } from '../own-cluster.js';
import { assertWholeCluster } from '../partial-marker.js';
import { noteArchiver } from './archiver-evidence.js';
import { Spool } from './spool.js';
import { noteIfUnlogged } from '../journal/unlogged.js';
import { readLooseWal } from './wal-source.js';
import { WalUploader } from './wal-uploader.js';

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
  assertNotOnlyMirror(op.repository.store);
  const name = basename(path);
  const spool = Spool.beside(path);
  if (spool) {
    await assertWholeCluster(spool.pgdata);
    // A history or .backup file does not name its cluster.
    await assertNotForeign(op.repository, spool.pgdata);
  }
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
  const storing = op.repository.wal.archive(file, compress);
  // This call succeeds by its own file. Another file's trouble is for that file's own call to report.
  const ahead =
    spool && others.length >= MIN_PARALLEL_FILES
      ? workAhead(op, spool, { own: name, others, storing, compress, call }).catch(
          (error: unknown) => op.log('debug', `stopped working ahead: ${explain(error).message}`),
        )
      : undefined;
  await using _ahead = { [Symbol.asyncDispose]: async () => ahead };

  await storing;
  await noteIfUnlogged(op.repository, file);
  // The file is stored, and evidence that cannot be noted must not hold the archiver up.
  if (spool) {
    await noteArchiver(op.repository, spool, name).catch((error: unknown) =>
      op.log('warning', `cannot note the server's timeline: ${explain(error).message}`),
    );
  }
}

interface Backlog extends Omit<PushRequest, 'path'> {
  readonly own: string;
  readonly others: readonly string[];
  /** Of the call's own file, which is to appear first. */
  readonly storing: Promise<unknown>;
}

async function workAhead(
  op: Operation,
  spool: Spool,
  { own, others, storing, compress, call }: Backlog,
): Promise<void> {
  await spool.create();
  const waiting = new Set([own, ...others].map((other) => `${other}.pushed`));
  await spool.remove(
    (await spool.names()).filter((note) => note.endsWith('.pushed') && !waiting.has(note)),
  );
  const signal = AbortSignal.any([op.signal, AbortSignal.timeout(MAX_WORK_AHEAD)]);
  await pushInOrder({ ...op, signal }, spool.pgdata, others, compress, {
    after: storing,
    onStored: (other) => spool.note(other, 'pushed', call, own),
  });
}

/**
 * Stores files of pg_wal. They are compressed and sent side by side and appear one after another, so
 * that a crash in between leaves no gap.
 */
export async function pushInOrder(
  op: Pick<Operation, 'repository' | 'pool' | 'signal'>,
  pgdata: string,
  names: readonly string[],
  compress: boolean,
  {
    after,
    onStored,
  }: { after?: Promise<unknown>; onStored?: (name: string) => Promise<void> } = {},
): Promise<void> {
  const uploader = new WalUploader(op, compress);
  let turn = after;

  await mapConcurrently(names.filter(walFileKind), uploader.lanes, async (name) => {
    op.signal.throwIfAborted();
    const storing = uploader.store({ name, path: join(pgdata, 'pg_wal', name) }, turn);
    turn = storing;
    if ((await storing).read > 0) await onStored?.(name);
  });
}
