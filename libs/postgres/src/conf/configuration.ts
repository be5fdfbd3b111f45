import { readFile, stat } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';

import { ifExists } from '#common/files';

import { lastSetting, readConfTree, type ConfTree } from './conf-tree.js';

/** A cluster's settings, wherever its files are. */
export interface Configuration extends ConfTree {
  readonly mainFile: string;
  readonly hbaFile: string;
  readonly identFile: string;
}

/**
 * Finds postgresql.conf in `pgconfPath` if that is given, else where the server was last told to
 * look. That needs neither a running server nor the right to read its settings.
 */
export async function readConfiguration(
  pgdata: string,
  pgconfPath: string | undefined,
): Promise<Configuration> {
  const mainFile =
    pgconfPath === undefined ? await lastMainFile(pgdata) : join(pgconfPath, 'postgresql.conf');
  const tree = await readConfTree(mainFile, join(pgdata, 'postgresql.auto.conf'));

  const fileOf = (setting: string, name: string): string =>
    resolve(dirname(mainFile), lastSetting(tree, setting)?.value ?? name);
  return {
    ...tree,
    mainFile,
    hbaFile: fileOf('hba_file', 'pg_hba.conf'),
    identFile: fileOf('ident_file', 'pg_ident.conf'),
  };
}

async function lastMainFile(pgdata: string): Promise<string> {
  const inside = join(pgdata, 'postgresql.conf');
  const options = (await ifExists(readFile(join(pgdata, 'postmaster.opts'), 'utf8'))) ?? '';
  const named = /"(?:--|-c)?config[_-]file=(\/.*?)"(?= "|\n)/.exec(options)?.[1];
  if (named !== undefined) return named;

  // -D can name a directory that holds only the configuration.
  const directory = /"-D" "(\/.*?)"(?= "|\n)/.exec(options)?.[1];
  const isElsewhere = directory !== undefined && !(await ifExists(stat(inside)));
  return isElsewhere ? join(directory, 'postgresql.conf') : inside;
}
