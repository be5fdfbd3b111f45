import { readdir, rename, rmdir } from 'node:fs/promises';
import { join } from 'node:path';

import type { ChainImage } from '#repository/packs/chain-image';

import type { Operation } from '../../operation.js';
import { RESTORE_MARKER } from '../../own-files.js';
import type { RestorePlan } from '../decide/plan.js';
import { ASIDE_FOLDERS } from '../observe/aside-folders.js';

/** Removes the cluster that is being replaced, but for the `reusable` files, which have their links resolved. */
export async function emptyDestination(
  op: Operation,
  plan: RestorePlan,
  image: ChainImage,
  reusable: readonly string[],
): Promise<void> {
  const { pgdata, walLink, walDirectory, tablespaceFolders } = plan.destination;
  const preserved = [
    ...plan.destination.preserved,
    ...Object.values(ASIDE_FOLDERS).map((folder) => join(walDirectory, folder)),
    ...(walLink === undefined ? [] : [join(pgdata, 'pg_wal'), walLink]),
    ...(await linksNotBackedUp(pgdata, image)),
    join(pgdata, RESTORE_MARKER),
  ];

  for (const directory of [
    ...tablespaceFolders,
    ...(walLink === undefined ? [] : [walLink]),
    pgdata,
  ]) {
    await op.pool.run('clearDirectory', { directory, preserved, reusable });
  }
  // Replaying CREATE TABLESPACE expects to make the folder itself.
  for (const folder of tablespaceFolders) await rmdir(folder).catch(() => {});

  for (const { from, to } of straysOf(op, plan)) await rename(from, to);
}

/** The tablespace folders that are in the way and that no data directory links to, with new names. */
export function straysOf(
  { log }: Operation,
  plan: RestorePlan,
): Array<{ from: string; to: string }> {
  const strays = plan.tablespaces
    .filter(({ hasStrays }) => hasStrays)
    .map(({ folder }) => ({ from: folder, to: `${folder}.before-restore-${Date.now()}` }));
  for (const { to } of strays) {
    log(
      'warning',
      `moving files that no data directory links to into "${to}"; remove them when you are sure`,
    );
  }
  return strays;
}

/** A link to a certificate, say, is in no backup, and the server may not start without it. */
export async function linksNotBackedUp(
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
