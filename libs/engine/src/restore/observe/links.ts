import { lstat, readdir, realpath } from 'node:fs/promises';
import { join } from 'node:path';

import { ifExists, resolveLinks } from '#common/files';

/** Where a data directory's pg_wal and tablespaces lead. `folder` is this version's name in a tablespace. */
export async function linksOf(
  pgdata: string,
  folder: string,
): Promise<{ walLink: string | undefined; folders: string[] }> {
  const wal = join(pgdata, 'pg_wal');
  const links = join(pgdata, 'pg_tblspc');
  const entries = (await ifExists(readdir(links, { withFileTypes: true }))) ?? [];
  const tablespaces = entries.filter((entry) => entry.isSymbolicLink());

  return {
    walLink: (await ifExists(lstat(wal)))?.isSymbolicLink()
      ? await ifExists(realpath(wal))
      : undefined,
    folders: await Promise.all(
      tablespaces.map(({ name }) => resolveLinks(join(links, name, folder))),
    ),
  };
}

/** All that some data directories link to. */
export async function linkedBy(directories: readonly string[], folder: string): Promise<string[]> {
  const links = await Promise.all(
    directories.map((pgdata) => linksOf(pgdata, folder).catch(() => undefined)),
  );
  return links
    .flatMap((found) => [found?.walLink, ...(found?.folders ?? [])])
    .filter((path) => path !== undefined);
}
