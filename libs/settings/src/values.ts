import { isAbsolute, normalize } from 'node:path';

import { BACKUP_MODES, type BackupMode } from '#catalog/backup-record';
import { DURATION_PATTERN, KIB } from '#common/units';
import { formatLocation, parseLocation } from '#storage/location';

/** How one kind of value is written. `parse` returns undefined for text that is not such a value. */
export interface ValueType<T> {
  readonly expected: string;
  /** The words that it takes, for completion. */
  readonly choices?: readonly string[];
  parse(text: string): T | undefined;
}

/** Parses a value from a file, which may have been typed as a sentence, or in a keyboard's full-width letters. */
export function parseSaved<T>(type: ValueType<T>, value: string): T | undefined {
  return type.parse(value) ?? type.parse(value.normalize('NFKC').replace(/\.$/, ''));
}

/** The kinds of value for which the API and a job's parameters get their field from the table. */
export type Wire = 'flag' | 'limit' | 'text' | 'path' | 'name' | 'backup id' | 'texts';

type Wired<T, W extends Wire> = ValueType<T> & { readonly wire: W };

export const text: Wired<string, 'text'> = {
  wire: 'text',
  expected: 'some text',
  parse: (value) => (value === '' || value.includes('\0') ? undefined : value),
};

/** Of an agent. Only the API knows them. */
export const name: Wired<string, 'name'> = { ...text, wire: 'name' };

/** At a terminal a DATE will do too, so only the API holds it to the form of an id. */
export const backup: Wired<string, 'backup id'> = { ...text, wire: 'backup id' };

export const path: Wired<string, 'path'> = {
  wire: 'path',
  expected: 'an absolute path',
  parse: (value) =>
    isAbsolute(value) && !value.includes('\0')
      ? normalize(value).replace(/(.)\/$/, '$1')
      : undefined,
};

export const repository: ValueType<string> = {
  expected:
    'an absolute path; s3://BUCKET/PREFIX with the options endpoint, region, addressing, caFile (an absolute path), profile, kmsKey and storageClass (no archive class); or azure://CONTAINER/PREFIX with the options account, endpoint, credentialsFile and caFile (absolute paths)',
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

export const boolean: Wired<boolean, 'flag'> = {
  wire: 'flag',
  expected: 'true or false',
  parse(value) {
    const word = byPrefix(['true', 'yes', 'on', '1', 'false', 'no', 'off', '0'], value);
    return word && ['true', 'yes', 'on', '1'].includes(word);
  },
};

export const backupMode: ValueType<BackupMode> = {
  expected: 'full, incremental or archive',
  choices: BACKUP_MODES,
  parse: (value) => byPrefix(BACKUP_MODES, value.trim()),
};

export function oneOf<T extends string>(words: readonly T[]): ValueType<T> {
  return {
    expected: words.join(', ').replace(/, (\w+)$/, ' or $1'),
    choices: words,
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

/** As in libpq, a list of hosts may have a port for each. */
export const ports: ValueType<number | number[]> = {
  expected: `${port.expected}, or one for each host with commas between them`,
  parse(value) {
    if (!value.includes(',')) return port.parse(value);
    const all = value.split(',').map((one) => port.parse(one.trim()));
    return all.every((one) => one !== undefined) ? all : undefined;
  },
};

/** Zero and less are refused where a limit is used, so that they cannot stand in a restore's way. */
export const limit: Wired<number, 'limit'> = {
  wire: 'limit',
  expected: 'a whole number or INFINITE',
  parse(value) {
    const number =
      value.toUpperCase() === 'INFINITE'
        ? INT32_MAX
        : integer(-INT32_MAX - 1, INT32_MAX).parse(value);
    return number === INT32_MAX ? Infinity : number;
  },
};

export const timeline: ValueType<number | 'latest' | 'current'> = {
  expected: 'a timeline number, latest or current',
  choices: ['latest', 'current'],
  parse: (value) =>
    (['latest', 'current'] as const).find((word) => word === value.toLowerCase()) ??
    integer(1, 2 ** 32 - 1).parse(value),
};

export const tablespaceMapping: ValueType<Array<{ from: string; to: string }>> = {
  expected: 'OLD=NEW with two absolute paths (write \\= for an equals sign in a path)',
  parse(value) {
    const parts = value.split(/(?<!\\)=/).map((part) => path.parse(part.replaceAll('\\=', '=')));
    const [from, to] = parts;
    return parts.length === 2 && from && to ? [{ from, to }] : undefined;
  },
};

export const countOrNone: ValueType<number | 'none'> = {
  expected: 'a whole number from 1 up, or none',
  parse: (value) => (value.toLowerCase() === 'none' ? 'none' : integer(1, INT32_MAX).parse(value)),
};

export const ordinal: Wired<number, 'limit'> = { ...integer(1, INT32_MAX), wire: 'limit' };

export const rowCount: Wired<number, 'limit'> = { ...integer(1, INT32_MAX), wire: 'limit' };

export const texts: Wired<string[], 'texts'> = {
  wire: 'texts',
  expected: 'some text',
  parse: (value) => (value ? [value] : undefined),
};

/** They stay text, since `txid_current()` can be too large for a number. */
export const xids: Wired<string[], 'texts'> = {
  wire: 'texts',
  expected: 'a transaction id, or several with commas between them',
  parse: (value) => (/^\d{1,20}(,\d{1,20})*$/.test(value) ? value.split(',') : undefined),
};

export const slotName: ValueType<string> = {
  expected: 'up to 63 small letters, digits and underscores',
  parse: (value) => (/^[a-z0-9_]{1,63}$/.test(value) ? value : undefined),
};

export const note: ValueType<string> = {
  expected: 'one line of at most 200 characters',
  parse: (value) => (/^\P{Cc}{0,200}$/u.test(value) ? value : undefined),
};

export const duration: ValueType<string> = {
  expected: 'a length of time, such as 90s, 15m, 6h or 2d',
  parse: (value) => (DURATION_PATTERN.test(value) ? value : undefined),
};

/** A user and a password have keys of their own, since an address appears in messages. */
export const httpAddress: ValueType<string> = {
  expected: 'an address such as http://127.0.0.1:8008, without a user or a password',
  parse(value) {
    const url = URL.parse(value);
    if (!url || !/^https?:$/.test(url.protocol) || url.username || url.password) return undefined;
    // Patroni's own api_url ends in /patroni.
    return url.origin + url.pathname.replace(/(\/patroni)?\/*$/, '');
  },
};
