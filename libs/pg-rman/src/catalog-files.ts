import { stat } from 'node:fs/promises';
import { join, normalize } from 'node:path';

import { PgmusterError } from '#common/errors';
import { ifExists } from '#common/files';
import { assertDecoded, invalidSetting, readSettingsText } from '#common/settings-text';
import { DESCRIPTION_KEYS } from '#repository/layout';
import { isSafePath } from '#repository/manifest';

export const BLACK_LIST = 'black_list';
export const SNAPSHOT_SCRIPT = 'snapshot_script';
export const SYSTEM_IDENTIFIER = 'system_identifier';

/** One path on each line, relative to the data directory. */
export async function readBlackList(backupPath: string): Promise<string[]> {
  const path = join(backupPath, BLACK_LIST);

  return ((await readSettingsText(path)) ?? '').split('\n').flatMap((text, index) => {
    if (/^\s*(#|$)/.test(text)) return [];
    assertDecoded(text, path, index + 1);

    const entry = normalize(text.trim()).replace(/\/$/, '');
    if (isSafePath(entry)) return [entry];
    throw invalidSetting(
      path,
      index + 1,
      `"${text}" is not a path inside the data directory`,
      'Write it relative to the data directory, such as "tmp/exports".',
    );
  });
}

export async function isOldCatalog(path: string): Promise<boolean> {
  const has = async (name: string): Promise<boolean> =>
    (await ifExists(stat(join(path, name)))) !== undefined;
  return (await has(SYSTEM_IDENTIFIER)) && !(await has(DESCRIPTION_KEYS[0]));
}

export async function refuseOldCatalog(path: string): Promise<void> {
  if (!(await isOldCatalog(path))) return;

  throw new PgmusterError(
    'OLD_CATALOG',
    `"${path}" is a pg_rman catalog, which must be imported first`,
    {
      facts: { path },
      hint: `Rename it to "${path}.old", then run: pgmuster import "${path}.old" -B "${path}"`,
    },
  );
}
