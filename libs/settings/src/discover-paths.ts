import { isAbsolute, resolve } from 'node:path';

import type { Log } from '#common/log';
import { assertDecoded } from '#common/settings-text';
import { archiverSettingsIn, recogniseArchiver } from '#postgres/conf/archiver';
import { lastSetting } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';

export interface DiscoveredPaths {
  readonly arclogPath: string | undefined;
  readonly srvlogPath: string;
}

/** Where the cluster's own settings say that its WAL is archived and its logs are written. */
export async function discoverPaths(
  pgdata: string,
  pgconfPath: string | undefined,
  log: Log,
): Promise<DiscoveredPaths> {
  const tree = await readConfiguration(pgdata, pgconfPath);
  for (const { file, line } of tree.malformed) {
    log('warning', `${file}, line ${line}: this is not "name = value"`);
  }

  const setting = (name: string): string | undefined => {
    const found = lastSetting(tree, name);
    if (found) assertDecoded(found.value, found.file, found.line);
    return found?.value;
  };
  const command = setting('archive_command') ?? '';
  const srvlogPath = resolve(pgdata, setting('log_directory') ?? 'log');

  const { directory } = recogniseArchiver({ command, library: setting('archive_library') ?? '' });
  if (directory !== undefined && !isAbsolute(directory)) {
    log('warning', `archive_command names no absolute directory: ${directory}/%f`);
    return { arclogPath: undefined, srvlogPath };
  }
  return { arclogPath: directory, srvlogPath };
}

/** Whether WAL may come without a directory: from `archive-push`, a script, or a stream beside another tool. */
export async function mayPush(pgdata: string, pgconfPath: string | undefined): Promise<boolean> {
  const present = archiverSettingsIn(await readConfiguration(pgdata, pgconfPath));
  const { pushes, directory } = recogniseArchiver(present);
  return pushes || (directory === undefined && present.command + present.library !== '');
}
