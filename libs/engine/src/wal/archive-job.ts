import { readyFiles } from '#postgres/wal/archive-status';
import { walFileKind } from '#postgres/wal/wal-name';

import type { Operation } from '../operation.js';
import { assertNotForeign } from '../own-cluster.js';
import { pushInOrder } from './archive-push.js';
import { storedAmong, sweepArchive } from './sweep.js';

/**
 * Brings into the repository the WAL that is on this host only: what the archiver has copied to a
 * directory, and with `backlog` what it has not got to. The server's own call then finds each file stored.
 */
export async function drainWal(
  op: Operation,
  settings: { pgdata: string; compress: boolean; backlog: boolean },
): Promise<void> {
  const { pgdata, compress } = settings;
  await assertNotForeign(op.repository, pgdata);
  const sweeping = await Promise.allSettled([sweepArchive(op, settings)]);

  // A lost archive directory is the very case in which the backlog matters.
  if (settings.backlog) {
    const { wal } = op.repository;
    const ready = await readyFiles(pgdata);
    const stored = new Set([
      ...(await storedAmong(op.repository, ready)),
      ...(await wal.historyNames()),
    ]);
    // The last that is stored is compared, so that a copy which has diverged adds nothing after it.
    const last = ready.findLast((name) => stored.has(name) && walFileKind(name) === 'segment');
    await pushInOrder(
      op,
      pgdata,
      ready.filter((name) => !stored.has(name) || name === last),
      compress,
    );
  }
  if (sweeping[0].status === 'rejected') throw sweeping[0].reason;
}
