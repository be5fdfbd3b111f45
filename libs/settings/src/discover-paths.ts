import { dirname, isAbsolute, resolve } from 'node:path';

import type { Log } from '#common/log';
import { assertDecoded } from '#common/settings-text';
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

  const target = shellWords(command).find((word) => word.includes('%f'));
  if (target === undefined) return { arclogPath: undefined, srvlogPath };
  if (!isAbsolute(target)) {
    log('warning', `archive_command names no absolute directory: ${target}`);
    return { arclogPath: undefined, srvlogPath };
  }
  return { arclogPath: dirname(target).replaceAll('%%', '%'), srvlogPath };
}

export function shellWords(command: string): string[] {
  const words = command.match(/(?:'[^']*'|"(?:[^"\\]|\\.)*"|\\.|[^\s'"\\;&|<>()])+/gs) ?? [];
  return words.map((word) =>
    word.replace(
      /'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)/gs,
      (_, single?: string, double?: string, escaped?: string) =>
        single ?? double?.replace(/\\(["\\$`])/g, '$1') ?? escaped!,
    ),
  );
}

/** Whether archive_command may be `archive-push`, perhaps in a script, and so needs no directory. */
export async function mayPush(pgdata: string, pgconfPath: string | undefined): Promise<boolean> {
  const command =
    lastSetting(await readConfiguration(pgdata, pgconfPath), 'archive_command')?.value ?? '';
  return command.includes('archive-push') || (command !== '' && !command.includes('%f'));
}
