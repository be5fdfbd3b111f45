import { isAbsolute, normalize } from 'node:path';

import { BACKUP_MODES, type BackupMode } from '#catalog/backup-record';
import { KIB } from '#common/units';
import { formatLocation, parseLocation } from '#storage/location';

/** How one kind of value is written. `parse` returns undefined for text that is not such a value. */
export interface ValueType<T> {
  readonly expected: string;
  parse(text: string): T | undefined;
}

export const text: ValueType<string> = {
  expected: 'some text',
  parse: (value) => (value === '' || value.includes('\0') ? undefined : value),
};

export const path: ValueType<string> = {
  expected: 'an absolute path',
  parse: (value) =>
    isAbsolute(value) && !value.includes('\0')
      ? normalize(value).replace(/(.)\/$/, '$1')
      : undefined,
};

export const repository: ValueType<string> = {
  expected:
    'an absolute path, or s3://BUCKET/PREFIX with the options endpoint, region and addressing',
  parse(value) {
    const location = parseLocation(value);
    return location && formatLocation(location);
  },
};

/** In bytes a second. As in pg_basebackup, a bare number is kilobytes of 1,024 bytes. */
export const rate: ValueType<number> = {
  expected: 'a rate a second from 32k up, such as 500k, 50M or 1G',
  parse(value) {
    const [, number, unit] =
      /^(\d{1,9}(?:\.\d+)?) ?(?:([kmg])(?:i?b)?(?:\/s)?)?$/i.exec(value) ?? [];
    const bytes = Number(number) * KIB ** (1 + 'kmg'.indexOf(unit?.toLowerCase() ?? 'k'));
    return bytes >= 32 * KIB ? bytes : undefined;
  },
};

/** Any prefix that only one of `words` has, in any letter case. */
function byPrefix<T extends string>(words: readonly T[], value: string): T | undefined {
  const matches = words.filter((word) => value !== '' && word.startsWith(value.toLowerCase()));
  return matches.length === 1 ? matches[0] : undefined;
}

export const boolean: ValueType<boolean> = {
  expected: 'true or false',
  parse(value) {
    const word = byPrefix(['true', 'yes', 'on', '1', 'false', 'no', 'off', '0'], value);
    return word && ['true', 'yes', 'on', '1'].includes(word);
  },
};

export const backupMode: ValueType<BackupMode> = {
  expected: 'full, incremental or archive',
  parse: (value) => byPrefix(BACKUP_MODES, value.trim()),
};

export function oneOf<T extends string>(words: readonly T[]): ValueType<T> {
  return {
    expected: words.join(', ').replace(/, (\w+)$/, ' or $1'),
    parse: (value) => words.find((word) => word === value.toLowerCase()),
  };
}

const INT32_MAX = 2 ** 31 - 1;

/** As C reads it: a leading 0 means octal, and 0x hexadecimal. */
function parseInteger(value: string): number | undefined {
  const [, sign, digits] = /^\s*([+-]?)(0x[\da-f]+|0[0-7]*|[1-9]\d*)$/i.exec(value) ?? [];
  if (digits === undefined) return undefined;
  const number = /^0\d/.test(digits) ? parseInt(digits, 8) : Number(digits);
  return sign === '-' ? -number : number;
}

export function integer(min: number, max: number): ValueType<number> {
  return {
    expected: `a whole number from ${min} to ${max}`,
    parse(value) {
      const number = parseInteger(value);
      return number !== undefined && number >= min && number <= max ? number : undefined;
    },
  };
}

export const port: ValueType<number> = {
  expected: 'a port from 1 to 65535',
  parse: (value) => integer(1, 65_535).parse(value.replace(/^0+(?=\d)/, '')),
};

/** Zero and less are refused where a limit is used, so that they cannot stand in a restore's way. */
export const limit: ValueType<number> = {
  expected: 'a whole number or INFINITE',
  parse(value) {
    const number =
      value === 'INFINITE' ? INT32_MAX : integer(-INT32_MAX - 1, INT32_MAX).parse(value);
    return number === INT32_MAX ? Infinity : number;
  },
};

export const timeline: ValueType<number | 'latest'> = {
  expected: 'a timeline number or latest',
  parse: (value) =>
    value.toLowerCase() === 'latest' ? 'latest' : integer(1, 2 ** 32 - 1).parse(value),
};
