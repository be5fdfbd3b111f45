import { readdir, rename, rmdir } from 'node:fs/promises';
import { basename, join } from 'node:path';

import type { ChainImage } from '#repository/chain-image';

import type { Operation } from '../operation.js';
import type { RestorePlan } from './plan.js';
import { RESTORE_MARKER } from './restore-marker.js';
import { FOREIGN_WAL, KEPT_WAL } from './unarchived-wal.js';

/** Removes the cluster that is being replaced, but for the `reusable` files, which have their links resolved. */
export async function emptyDestination(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
  reusable: readonly string[],
): Promise<void> {
  const { pgdata, walLink, tablespaceFolders } = plan.destination;
  const wal = walLink ?? join(pgdata, 'pg_wal');
  const spared = [
    ...plan.destination.spared,
    ...[KEPT_WAL, FOREIGN_WAL, 'lost+found'].map((folder) => join(wal, basename(folder))),
    ...(walLink === undefined ? [] : [join(pgdata, 'pg_wal'), walLink]),
    ...(await linksNotBackedUp(pgdata, image)),
    join(pgdata, RESTORE_MARKER),
  ];

  for (const directory of [
    ...tablespaceFolders,
    ...(walLink === undefined ? [] : [walLink]),
    pgdata,
  ]) {
    await op.pool.run('clearDirectory', { directory, spared, reusable });
  }
  // Replaying CREATE TABLESPACE expects to make the folder itself.
  for (const folder of tablespaceFolders) await rmdir(folder).catch(() => {});

  for (const { folder } of plan.tablespaces.filter(({ hasStrays }) => hasStrays)) {
    const aside = `${folder}.before-restore-${Date.now()}`;
    await rename(folder, aside);
    op.log(
      'warning',
      `moved files that no data directory links to into "${aside}"; remove them when you are sure`,
    );
  }
}

/** A link to a certificate, say, is in no backup, and the server may not start without it. */
async function linksNotBackedUp(
  pgdata: string,
  { files, directories }: ChainImage,
): Promise<string[]> {
  // One that a path of the backup begins with must go, or that path would lead through it.
  const taken = new Set<string>();
  for (const entries of [directories, files.values()]) {
    for (const { path } of entries) taken.add(path.split('/', 1)[0]!);
  }
  return (await readdir(pgdata, { withFileTypes: true }))
    .filter((entry) => entry.isSymbolicLink() && !taken.has(entry.name))
    .map(({ name }) => join(pgdata, name));
}
