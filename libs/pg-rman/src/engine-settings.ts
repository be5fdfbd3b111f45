import type { RetentionPolicy } from '#catalog/retention-policy';
import { PgmusterError } from '#common/errors';
import type { BackupSettings } from '#engine/backup/backup-settings';
import type { ConnectionSettings } from '#postgres/connection';

import { SETTINGS, keyName, longName, type Setting, type Settings } from './settings.js';

export function required<Name extends keyof Settings>(
  settings: Settings,
  name: Name,
): NonNullable<Settings[Name]> {
  const value = settings[name];
  if (value !== undefined) return value!;

  const { short }: Setting<unknown> = SETTINGS[name];
  throw new PgmusterError(
    'INVALID_ARGUMENT',
    `required parameter not specified: ${keyName(name)}`,
    {
      facts: { setting: keyName(name) },
      hint: `Give ${short ? `-${short} or ` : ''}--${longName(name)}, or set ${keyName(name)}.`,
    },
  );
}

export function backupSettingsOf(
  settings: Settings,
  connection: ConnectionSettings,
): BackupSettings {
  const pgdata = required(settings, 'pgdata');
  required(settings, 'arclogPath');
  return {
    pgdata,
    connection,
    compress: settings.compressData ?? true,
    smoothCheckpoint: settings.smoothCheckpoint,
    fullOnError: settings.fullBackupOnError,
    rescan: settings.rescan,
    archiveTimeout: settings.archiveTimeout,
  };
}

export function retentionOf(settings: Settings): RetentionPolicy {
  return {
    generations: limitOf(settings, 'keepDataGenerations'),
    days: limitOf(settings, 'keepDataDays'),
  };
}

function limitOf(settings: Settings, name: keyof Settings & `keep${string}`): number | undefined {
  const value = settings[name];
  if (value === undefined || value === Infinity) return undefined;
  if (value > 0) return value;

  throw new PgmusterError(
    'INVALID_ARGUMENT',
    `${keyName(name)} is ${value}, which would keep nothing`,
    {
      facts: { setting: keyName(name), value },
      hint: 'Give 1 or more, or INFINITE.',
    },
  );
}
