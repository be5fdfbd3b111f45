import type { Log } from '#common/log';
import { assertDecoded, invalidSetting } from '#common/settings-text';
import { quoteConfValue, unquoteConfValue } from '#postgres/conf-file';

import { readRepositoryText } from './catalog-files.js';
import { SETTINGS, keyName, parseSetting, type Setting, type Settings } from './settings.js';

export const INI_NAME = 'pg_rman.ini';

export interface IniEntry {
  /** In upper case, with underscores. */
  readonly key: string;
  readonly value: string;
  readonly line: number;
}

const ENTRY = /^\s*([\w-]+)\s*=(?:\s*(?:'((?:[^'\\]|''|\\.)*)'|([^\s#'][^\s#]*)))?\s*(?:#.*)?$/;

/** Parses pg_rman's `key = value` lines. Like pg_rman, it warns of a malformed one and goes on. */
export function parseIni(text: string, path: string, log: Log): IniEntry[] {
  return text.split('\n').flatMap((content, index) => {
    const line = index + 1;
    if (/^\s*(#|$)/.test(content)) return [];

    const [, key, quoted, bare = ''] = ENTRY.exec(content) ?? [];
    if (key === undefined) {
      log(
        'warning',
        `${path}, line ${line}: skipping a line that is not "key = value"; quote a value that has spaces`,
      );
      return [];
    }

    const value = quoted === undefined ? bare : unquoteConfValue(quoted);
    assertDecoded(value, path, line);
    return [{ key: key.toUpperCase().replaceAll('-', '_'), value, line }];
  });
}

/** The settings in a repository's pg_rman.ini. There need not be one. `only` limits the keys that are looked at. */
export async function readIniSettings(
  backupPath: string,
  log: Log,
  only?: readonly string[],
): Promise<Settings> {
  const { path, text } = await readRepositoryText(backupPath, INI_NAME);
  const known = new Map(
    Object.entries<Setting<unknown>>(SETTINGS).map((entry) => [keyName(entry[0]), entry]),
  );
  const settings: Record<string, unknown> = {};

  for (const { key, value, line } of parseIni(text, path, log)) {
    if (only && !only.includes(key)) continue;
    if (key === 'FORCE') {
      log('warning', `${path}, line ${line}: ignoring FORCE, which only the command line can set`);
      continue;
    }

    const entry = known.get(key);
    if (!entry) {
      throw invalidSetting(
        path,
        line,
        `${key} is not a setting of this file`,
        'Mend or remove the line. docs/settings.md lists the keys.',
      );
    }
    settings[entry[0]] = parseSetting(entry[1], value, `${key} in ${path}, line ${line},`);
  }
  return settings;
}

export function formatIni(settings: Readonly<Record<string, string | undefined>>): string {
  return Object.entries(settings)
    .map(([name, value]) =>
      value === undefined ? '' : `${keyName(name)}=${quoteConfValue(value)}\n`,
    )
    .join('');
}
