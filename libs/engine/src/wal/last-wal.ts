import { join } from 'node:path';

import { timelineOfName, walFileKind } from '#postgres/wal/wal-name';

import type { Operation } from '../operation.js';
import { drainWal } from './archive-job.js';
import { writtenIn } from './written-wal.js';

/**
 * Stores what a primary that has ended on `timeline` had not archived, before pg_rewind or a new
 * clone removes it. The unfinished segment is "saved", as a restore saves it. Returns the names.
 */
export async function saveLastWal(
  op: Operation,
  settings: { pgdata: string; compress: boolean },
  timeline: number,
): Promise<string[]> {
  const { wal, cluster } = op.repository;
  const isOwn = (name: string): boolean =>
    walFileKind(name) === 'segment' && timelineOfName(name) === timeline;
  const before = new Set(await wal.list('archived'));
  await drainWal(op, { ...settings, backlog: true });

  const archived = (await wal.list('archived')).filter(isOwn);
  const last = archived.at(-1) ?? '';
  const files = (await writtenIn(cluster, join(settings.pgdata, 'pg_wal'))).filter(({ name }) =>
    isOwn(name),
  );

  // A directory that has gone another way than the archive must add nothing to it.
  const shared = files.find(({ name }) => name === last);
  if (shared && !(await op.pool.run('confirmWalFile', { ...shared, compress: true }))) return [];

  const unfinished = files.filter(({ name }) => name > last);
  for (const { name, path } of unfinished) {
    await op.pool.run('storeWalFile', { name, path, origin: 'saved', compress: true });
  }
  return [...archived.filter((name) => !before.has(name)), ...unfinished.map(({ name }) => name)];
}
