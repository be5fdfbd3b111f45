import { dirname, isAbsolute, join, resolve } from 'node:path';

import type { Log } from '#common/log';
import { lastSetting, readConfTree } from '#postgres/conf-tree';

export interface DiscoveredPaths {
  readonly arclogPath: string | undefined;
  readonly srvlogPath: string;
}

/** Where the cluster's own settings say that its WAL is archived and its logs are written. */
export async function discoverPaths(pgdata: string, log: Log): Promise<DiscoveredPaths> {
  const tree = await readConfTree(
    join(pgdata, 'postgresql.conf'),
    join(pgdata, 'postgresql.auto.conf'),
  );
  const command = lastSetting(tree, 'archive_command')?.value ?? '';
  const srvlogPath = resolve(pgdata, lastSetting(tree, 'log_directory')?.value ?? 'log');

  const target = shellWords(command).find((word) => word.includes('%f'));
  if (target === undefined) return { arclogPath: undefined, srvlogPath };
  if (!isAbsolute(target)) {
    log('warning', `archive_command names no absolute directory: ${target}`);
    return { arclogPath: undefined, srvlogPath };
  }
  return { arclogPath: dirname(target).replaceAll('%%', '%'), srvlogPath };
}

function shellWords(command: string): string[] {
  const words = command.match(/(?:'[^']*'|"(?:[^"\\]|\\.)*"|\\.|[^\s'"\\;&|<>()])+/gs) ?? [];
  return words.map((word) =>
    word.replace(
      /'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)/gs,
      (_, single?: string, double?: string, escaped?: string) =>
        single ?? double?.replace(/\\(["\\$`])/g, '$1') ?? escaped!,
    ),
  );
}
