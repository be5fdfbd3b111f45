import { stat } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';

import type { BackupContent } from '#catalog/backup-record';
import { ifExists, isWithin, resolveLinks } from '#common/files';
import { lastSetting, readConfTree } from '#postgres/conf/conf-tree';
import { readConfiguration } from '#postgres/conf/configuration';

import { assertWritable } from '../observe/destination-guards.js';
import type { RestoreRequest } from '../restore-request.js';

/** Where the restored cluster's postgresql.conf is. */
export interface ConfigHome {
  readonly mainFile: string;
  /** The file is outside the data directory and still there, so the backup's is not needed. */
  readonly survives: boolean;
  /** The recovery settings go into an included file beside it, and not into postgresql.auto.conf. */
  readonly takesInclude: boolean;
  readonly warning?: string;
}

/** A cluster that is restored elsewhere gets its settings inside its data directory, unless that has its own outside. */
export async function planConfigHome(
  content: BackupContent,
  pgdata: string,
  { pgconfPath, copyPort }: RestoreRequest,
): Promise<ConfigHome> {
  const inside = { mainFile: join(pgdata, 'postgresql.conf'), survives: false, takesInclude: true };
  const { configFile, source } = content;

  if (pgconfPath !== undefined && !isWithin(pgdata, await resolveLinks(pgconfPath))) {
    const mainFile = join(pgconfPath, 'postgresql.conf');
    const tree = await readConfTree(mainFile);
    const survives = tree.files.length > 0;
    const isOriginals = survives && mainFile === configFile && source.pgdata !== '';
    const served =
      lastSetting(tree, 'data_directory')?.value ?? (isOriginals ? source.pgdata : undefined);

    if (served !== undefined && (await resolveLinks(resolve(pgconfPath, served))) !== pgdata) {
      return {
        ...inside,
        warning: `"${mainFile}" is for "${served}" and is left alone; the settings go into the data directory`,
      };
    }
    if (!survives && configFile === null) {
      return {
        ...inside,
        warning: `there is no "${mainFile}"; the settings go into the data directory`,
      };
    }
    await assertWritable(pgconfPath);
    return { mainFile, survives, takesInclude: true };
  }

  if (source.pgdata !== pgdata) {
    const mainFile = copyPort === undefined ? await ownMainFile(pgdata) : undefined;
    return mainFile === undefined ? inside : { mainFile, survives: true, takesInclude: false };
  }
  if (configFile === null) return inside;
  const survives = (await ifExists(stat(configFile))) !== undefined;
  if (survives || (await canWrite(dirname(configFile)))) {
    return { mainFile: configFile, survives, takesInclude: false };
  }
  return {
    ...inside,
    warning: `cannot write "${configFile}"; the settings go into the data directory`,
  };
}

/** The postgresql.conf outside a directory that its server last ran with, and that names it, as a Debian standby's does. */
async function ownMainFile(pgdata: string): Promise<string | undefined> {
  const tree = await readConfiguration(pgdata, undefined).catch(() => undefined);
  const named = tree && lastSetting(tree, 'data_directory');
  if (!named || basename(named.file) !== 'postgresql.conf' || isWithin(pgdata, named.file)) {
    return undefined;
  }
  const served = await resolveLinks(resolve(dirname(named.file), named.value));
  return served === pgdata ? named.file : undefined;
}

function canWrite(path: string): Promise<boolean> {
  return assertWritable(path).then(
    () => true,
    () => false,
  );
}
