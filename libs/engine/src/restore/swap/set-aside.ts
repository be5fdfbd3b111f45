import { copyFile, link, rename, rm } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';

import { makeDirectory, syncPath, type Owner } from '#common/files';

import { asideFilesIn } from '../observe/aside-folders.js';

/**
 * Gives WAL files second names in the folder of an occasion. That appears whole or not at all, and
 * the first names stay until it has.
 */
export async function setAside(
  files: ReadonlyArray<{ readonly name: string; readonly path: string }>,
  folder: string,
  owner: Owner | undefined,
): Promise<void> {
  if (files.length === 0) return;
  const unfinished = join(dirname(dirname(folder)), 'pgsql_tmp.pgmuster-aside');
  await rm(unfinished, { recursive: true, force: true });
  await makeDirectory(unfinished, 0o700, owner);
  for (const { name, path } of files) await linkOrCopy(path, join(unfinished, name));
  await syncPath(unfinished);

  await makeDirectory(dirname(folder), 0o700, owner);
  await rename(unfinished, folder);
  await syncPath(dirname(folder));
}

/** Gives all that was set aside in one WAL directory second names in another, where it outlasts the first. */
export async function carryAsideOver(
  from: string,
  to: string,
  owner: Owner | undefined,
): Promise<void> {
  for (const { path } of await asideFilesIn(from)) {
    const target = join(to, relative(from, path));
    await makeDirectory(dirname(target), 0o700, owner);
    await linkOrCopy(path, target);
    await syncPath(dirname(target));
  }
}

/** Some file systems have no hard links. */
async function linkOrCopy(from: string, to: string): Promise<void> {
  await rm(to, { force: true });
  await link(from, to).catch(async () => {
    await copyFile(from, to);
    await syncPath(to);
  });
}
