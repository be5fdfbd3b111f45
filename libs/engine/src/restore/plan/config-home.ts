import { stat } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';

import type { BackupContent } from '#catalog/backup-record';
import { ifExists, isWithin, resolveLinks } from '#common/files';
import { lastSetting, readConfTree } from '#postgres/conf/conf-tree';

import { assertWritable } from '../destination/destination-guards.js';

/** Where the restored cluster's postgresql.conf is. */
export interface ConfigHome {
  readonly mainFile: string;
  /** The file is outside the data directory and still there, so the backup's is not needed. */
  readonly survives: boolean;
  /** The recovery settings go into an included file beside it, and not into postgresql.auto.conf. */
  readonly takesInclude: boolean;
  readonly warning?: string;
}

/** A cluster that is restored elsewhere gets its settings inside its data directory. */
export async function planConfigHome(
  content: BackupContent,
  pgdata: string,
  pgconfPath: string | undefined,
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

  if (configFile === null || source.pgdata !== pgdata) return inside;
  const survives = (await ifExists(stat(configFile))) !== undefined;
  if (survives || (await canWrite(dirname(configFile)))) {
    return { mainFile: configFile, survives, takesInclude: false };
  }
  return {
    ...inside,
    warning: `cannot write "${configFile}"; the settings go into the data directory`,
  };
}

function canWrite(path: string): Promise<boolean> {
  return assertWritable(path).then(
    () => true,
    () => false,
  );
}
