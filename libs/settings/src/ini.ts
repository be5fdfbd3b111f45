import type { Log } from '#common/log';
import { didYouMean } from '#common/nearest';
import { assertDecoded, invalidSetting } from '#common/settings-text';
import { quoteConfValue, unquoteConfValue } from '#postgres/conf/conf-file';

import { INI_NAME } from '#repository/layout';
import type { Patience } from '#storage/outage';
import { readRepositoryText } from './catalog-files.js';
import type { Likeness } from './commands.js';
import { ALL_OPTIONS, keyName, parseSetting } from './lookup.js';
import type { Settings } from './table.js';
import { parseSaved } from './values.js';

export interface IniEntry {
  /** In upper case, with underscores. */
  readonly key: string;
  readonly value: string;
  readonly line: number;
}

const ENTRY =
  /^\s*([\w-]+)\s*=(?:\s*(?:'((?:[^'\\]|''|\\.)*)'|["“]([^"”]*)["”]|([^\s#'][^\s#]*)))?\s*(?:#.*)?$/;

/**
 * Parses pg_rman's `key = value` lines. Like pg_rman, it warns of a malformed one and goes on, unless
 * the line begins with one of the `decisive` keys, without which the command would do something else.
 */
export function parseIni(
  text: string,
  path: string,
  log: Log,
  decisive: readonly string[] = [],
): IniEntry[] {
  return text.split('\n').flatMap((content, index) => {
    const line = index + 1;
    if (/^\s*(#|$)/.test(content)) return [];

    const [, key, quoted, inDoubleQuotes, bare = ''] = ENTRY.exec(content) ?? [];
    if (key === undefined) {
      const meant = normalKey(/[\w-]+/.exec(content)?.[0] ?? '');
      if (decisive.includes(meant)) {
        throw invalidSetting(
          path,
          line,
          `the line of ${meant} is not "key = value"`,
          `Write it as ${meant}='VALUE', with the quotes, or remove the line.`,
        );
      }
      log(
        'warning',
        `${path}, line ${line}: skipping a line that is not "key = value"; quote a value that has spaces`,
      );
      return [];
    }

    const value = quoted === undefined ? (inDoubleQuotes ?? bare) : unquoteConfValue(quoted);
    assertDecoded(value, path, line);
    return [{ key: normalKey(key), value, line }];
  });
}

function normalKey(key: string): string {
  return key.toUpperCase().replaceAll('-', '_');
}

export interface IniReading {
  readonly patience?: Patience;
  /** The keys that are looked at; by default, all. */
  readonly only?: readonly string[];
  /** The kind of setting that decides what the command does, so that a malformed line of it is refused. */
  readonly decisive?: Likeness;
}

/** The settings in a repository's pg_rman.ini. There need not be one. */
export async function readIniSettings(
  backupPath: string,
  log: Log,
  { only, decisive, patience }: IniReading = {},
): Promise<Settings> {
  const { path, text } = await readRepositoryText(backupPath, INI_NAME, patience);
  const known = new Map(
    ALL_OPTIONS.filter(({ stored }) => stored).map((option) => [keyName(option.name), option]),
  );
  const settings: Record<string, unknown> = {};

  const decisiveKeys = ALL_OPTIONS.filter(
    ({ looksLike }) => decisive && looksLike === decisive,
  ).map(({ name }) => keyName(name));

  for (const { key, value, line } of parseIni(text, path, log, decisiveKeys)) {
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
        `${didYouMean(key, known.keys())}Mend or remove the line. docs/options.md lists the keys.`,
      );
    }
    if (value === '') {
      throw invalidSetting(
        path,
        line,
        `${key} has no value`,
        `Give it ${entry.type.expected}, or remove the line.`,
      );
    }
    settings[entry.name] =
      parseSaved(entry.type, value) ??
      parseSetting(entry, value, `${key} in ${path}, line ${line},`);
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
