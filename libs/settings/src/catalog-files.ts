import { stat } from 'node:fs/promises';
import { isAbsolute, join, normalize } from 'node:path';

import { PgmusterError } from '#common/errors';
import { ifExists } from '#common/files';
import {
  MAX_SETTINGS_BYTES,
  assertDecoded,
  assertSettingsSize,
  decodeSettings,
  invalidSetting,
  readSettingsText,
} from '#common/settings-text';
import { DESCRIPTION_KEYS } from '#repository/layout';
import { isSafePath } from '#repository/packs/manifest';
import { capabilitiesAt, formatLocation } from '#storage/location';
import { locationAt, openStore } from '#storage/open-store';
import type { Patience } from '#storage/outage';

export const BLACK_LIST = 'black_list';
export const SNAPSHOT_SCRIPT = 'snapshot_script';
export const SYSTEM_IDENTIFIER = 'system_identifier';

/** A settings file at the top of a repository, which is never encrypted. Empty when there is none. */
export async function readRepositoryText(
  backupPath: string,
  name: string,
  patience?: Patience,
): Promise<{ path: string; text: string }> {
  const location = locationAt(backupPath);
  const { directory } = capabilitiesAt(location);
  if (directory !== undefined) {
    const path = join(directory, name);
    return { path, text: (await readSettingsText(path)) ?? '' };
  }

  const path = `${formatLocation(location).split('?')[0]}/${name}`;
  await using reader = await openStore(location, undefined, patience).openReader(name);
  const room = Buffer.allocUnsafe(MAX_SETTINGS_BYTES + 1);
  const bytes = room.subarray(0, await reader.read(0, room));
  assertSettingsSize(bytes, path);
  return { path, text: decodeSettings(bytes, path) };
}

/** One path on each line, relative to the data directory. */
export async function readBlackList(backupPath: string, patience?: Patience): Promise<string[]> {
  const { path, text: all } = await readRepositoryText(backupPath, BLACK_LIST, patience);

  return all.split('\n').flatMap((text, index) => {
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
  return isAbsolute(path) && (await has(SYSTEM_IDENTIFIER)) && !(await has(DESCRIPTION_KEYS[0]));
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
