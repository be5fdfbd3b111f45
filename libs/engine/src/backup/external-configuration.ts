import { constants } from 'node:fs';
import { access, readdir, stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';

import { ifExists, isWithin, resolveLinks } from '#common/files';
import { readConfiguration } from '#postgres/conf/configuration';
import {
  describeFile,
  type ClusterDirectory,
  type ClusterFile,
} from '#postgres/cluster/data-directory';

import { EXTERNAL_FILES } from '../own-files.js';
import type { BackupSettings } from './backup-settings.js';
import type { FileSet } from '../copy/file-copy.js';

/** The settings files that a copy of the data directory would lack, as in Debian's layout. */
export async function externalConfiguration({
  pgdata,
  pgconfPath,
}: BackupSettings): Promise<{ configFile: string | null; files: FileSet }> {
  const configuration = await readConfiguration(pgdata, pgconfPath);
  const real = await resolveLinks(pgdata);
  const isOutside = async (path: string): Promise<boolean> =>
    !isWithin(pgdata, path) && !isWithin(real, await resolveLinks(dirname(path)));

  const files: ClusterFile[] = [];
  const folders = new Set(
    configuration.settings
      .filter(({ name }) => name === 'include_dir')
      .map(({ file, value }) => resolve(dirname(file), value)),
  );
  const wanted = new Set([...configuration.files, configuration.hbaFile, configuration.identFile]);

  // A set's iterator reaches what is added under way.
  for (const path of wanted) {
    const stats = (await isOutside(path)) ? await ifExists(stat(path)) : undefined;
    if (!stats?.isFile()) continue;
    files.push(describeFile(EXTERNAL_FILES + path, stats));
    if (basename(path) === 'postgresql.conf') {
      for (const other of await companionsOf(path)) wanted.add(other);
    }
  }

  const needed = files.map(({ path }) => dirname(path));
  for (const folder of folders) {
    if (await isOutside(join(folder, 'file'))) needed.push(EXTERNAL_FILES + folder);
  }

  const hasMain = files.some(({ path }) => path === EXTERNAL_FILES + configuration.mainFile);
  return {
    configFile: hasMain ? configuration.mainFile : null,
    files: {
      directories: withParents(needed),
      files,
      locate: (path) => path.slice(EXTERNAL_FILES.length),
    },
  };
}

/** Debian's tools need start.conf, pg_ctl.conf and environment beside it. */
async function companionsOf(mainFile: string): Promise<string[]> {
  const found: string[] = [];
  for (const name of await readdir(dirname(mainFile)).catch(() => [])) {
    const path = join(dirname(mainFile), name);
    const readable =
      /\.conf$|^environment$/.test(name) &&
      (await access(path, constants.R_OK).then(
        () => true,
        () => false,
      ));
    if (readable) found.push(path);
  }
  return found;
}

function withParents(paths: readonly string[]): ClusterDirectory[] {
  const all = new Set(paths);
  for (const path of all) if (path !== EXTERNAL_FILES) all.add(dirname(path));
  return [...all].sort().map((path) => ({ path, mode: 0o700 }));
}
