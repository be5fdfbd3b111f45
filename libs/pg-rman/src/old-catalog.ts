import { readFile, readdir } from 'node:fs/promises';
import { join } from 'node:path';

import type { BackupMode } from '#catalog/backup-record';
import { PgmusterError, corruptData, hasCode } from '#common/errors';
import { ifExists } from '#common/files';
import type { Log } from '#common/log';
import { readSettingsText } from '#common/settings-text';
import { LSN_PATTERN, parseLsn, type Lsn } from '#postgres/wal/lsn';

import { SYSTEM_IDENTIFIER, isOldCatalog } from '#settings/catalog-files';
import { parseIni } from '#settings/ini';
import * as value from '#settings/values';

/** A backup in a pg_rman catalog, as its backup.ini describes it. */
export interface OldBackup {
  /** "YYYYMMDD/HHMMSS". */
  readonly name: string;
  readonly directory: string;
  readonly mode: BackupMode;
  readonly status: string;
  readonly compressed: boolean;
  readonly fullOnError: boolean;
  readonly timeline: number;
  readonly start: Lsn;
  readonly stop: Lsn;
  readonly startedAt: number;
  readonly endedAt: number;
  readonly recovery: { readonly xid: number; readonly at: number };
  readonly readDataBytes: number;
  readonly readWalBytes: number;
}

export interface OldCatalog {
  readonly path: string;
  readonly systemIdentifier: bigint;
  /** Oldest first. One whose backup.ini cannot be read has only its name and the reason. */
  readonly backups: ReadonlyArray<OldBackup | { readonly name: string; readonly problem: string }>;
}

export async function readOldCatalog(path: string, log: Log): Promise<OldCatalog> {
  const text = (await isOldCatalog(path))
    ? await readFile(join(path, SYSTEM_IDENTIFIER), 'latin1')
    : '';
  const identifier = /^SYSTEM_IDENTIFIER='(\d{1,20})'/.exec(text)?.[1];
  if (identifier === undefined) {
    throw new PgmusterError('INVALID_ARGUMENT', `"${path}" is not a pg_rman catalog`, {
      facts: { path },
      hint: `Give the directory that was pg_rman's BACKUP_PATH. It has a file called ${SYSTEM_IDENTIFIER}.`,
    });
  }

  const backups: Array<OldCatalog['backups'][number]> = [];
  for (const day of (await readdir(path)).filter((name) => /^\d{8}$/.test(name)).sort()) {
    for (const time of (await readdir(join(path, day)))
      .filter((name) => /^\d{6}$/.test(name))
      .sort()) {
      const name = `${day}/${time}`;
      const backup = await readBackup(path, name, log).catch((error: unknown) => {
        if (!hasCode(error, 'CORRUPT_DATA', 'INVALID_SETTINGS')) throw error;
        return { name, problem: error.message };
      });
      if (backup) backups.push(backup);
    }
  }
  return { path, systemIdentifier: BigInt(identifier), backups };
}

/** Some manuals show shorter names for the sizes. */
const OLDER_KEYS: Readonly<Record<string, string>> = {
  DATA_BYTES: 'READ_DATA_BYTES',
  ARCLOG_BYTES: 'READ_ARCLOG_BYTES',
};

const count: value.ValueType<number> = {
  expected: 'a number',
  parse: (text) => (/^\d{1,15}$/.test(text) ? Number(text) : undefined),
};
const lsn: value.ValueType<Lsn> = {
  expected: 'an LSN',
  parse: (text) => (LSN_PATTERN.test(text) ? parseLsn(text) : undefined),
};

/** pg_rman wrote local time without a zone, so the import must run in the same one. */
const localTime: value.ValueType<number> = {
  expected: 'a time',
  parse: (text) =>
    (/^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d$/.test(text) && Date.parse(text.replace(' ', 'T'))) ||
    undefined,
};

async function readBackup(catalog: string, name: string, log: Log): Promise<OldBackup | undefined> {
  const directory = join(catalog, name);
  const path = join(directory, 'backup.ini');
  const text = await readSettingsText(path);
  if (text === undefined) return undefined;

  const entries = new Map(
    parseIni(text, path, log).map((entry) => [OLDER_KEYS[entry.key] ?? entry.key, entry.value]),
  );
  const field = <T>(key: string, type: value.ValueType<T>, fallback?: T): T => {
    const parsed = entries.has(key) ? type.parse(entries.get(key)!) : fallback;
    if (parsed === undefined) {
      throw corruptData(`${key} in "${path}" is not ${type.expected}`, { path });
    }
    return parsed;
  };

  const startedAt = field('START_TIME', localTime);
  const endedAt = field('END_TIME', localTime, startedAt);
  return {
    name,
    directory,
    mode: field('BACKUP_MODE', value.backupMode),
    status: field('STATUS', value.text),
    compressed: field('COMPRESS_DATA', value.boolean, false),
    fullOnError: field('FULL_BACKUP_ON_ERROR', value.boolean, false),
    timeline: field('TIMELINEID', count),
    start: field('START_LSN', lsn),
    stop: field('STOP_LSN', lsn),
    startedAt,
    endedAt,
    recovery: {
      xid: field('RECOVERY_XID', count, 0),
      at: field('RECOVERY_TIME', localTime, endedAt),
    },
    readDataBytes: field('READ_DATA_BYTES', count, 0),
    readWalBytes: field('READ_ARCLOG_BYTES', count, 0),
  };
}

/** The tablespaces that a backup's mkdirs.sh links to. The script is read, never run. */
export async function readOldTablespaces({
  directory,
}: OldBackup): Promise<Array<{ oid: number; location: string }>> {
  const script = await ifExists(readFile(join(directory, 'mkdirs.sh'), 'utf8'));
  if (script === undefined) throw corruptData(`"${join(directory, 'mkdirs.sh')}" is missing`);
  return [...script.matchAll(/^ln -s (\/.*) pg_tblspc\/(\d{1,10})$/gm)].map(
    ([, location, oid]) => ({ oid: Number(oid), location: location! }),
  );
}
