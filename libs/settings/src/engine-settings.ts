import { lstat } from 'node:fs/promises';
import { isAbsolute, join } from 'node:path';

import { hasLimit, type RetentionPolicy } from '#catalog/retention-policy';
import { PgmusterError } from '#common/errors';
import { ifExists } from '#common/files';
import { parseDuration } from '#common/units';
import type { BackupSettings, RemoteBackupSettings } from '#engine/backup/backup-settings';
import type { KeepRequest } from '#engine/retention/keep-limits';
import type { RestoreRequest } from '#engine/restore/restore-request';
import type { PatroniAccess } from '#patroni/client';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import { runningPostmaster } from '#postgres/server/postmaster';

import type { Patience } from '#storage/outage';
import { SNAPSHOT_SCRIPT, readBlackList } from './catalog-files.js';
import { mayPush } from './discover-paths.js';
import { keyName, longName, verbatimOptions } from './lookup.js';
import {
  OPTIONS,
  type Option,
  type Options,
  type Settings,
  type VerbatimOptions,
} from './table.js';

export function required<Name extends keyof Settings>(
  settings: Settings,
  name: Name,
): NonNullable<Settings[Name]> {
  const value = settings[name];
  if (value !== undefined) return value!;

  const { short }: Option = OPTIONS[name];
  throw new PgmusterError(
    'INVALID_ARGUMENT',
    `required parameter not specified: ${keyName(name)}`,
    {
      facts: { setting: keyName(name) },
      hint: `Give ${short ? `-${short} or ` : ''}--${longName(name)}, or set ${keyName(name)}.`,
    },
  );
}

/** Also reads the two files beside pg_rman.ini that steer a backup. */
export async function backupSettingsOf(
  settings: Settings,
  connection: ConnectionSettings,
  patience?: Patience,
): Promise<BackupSettings> {
  const pgdata = required(settings, 'pgdata');
  if (settings.withServerlog) required(settings, 'srvlogPath');

  const backupPath = required(settings, 'backupPath');
  const script = join(backupPath, SNAPSHOT_SCRIPT);
  // The connection is the primary's, which a standby's own port says nothing about.
  const server =
    settings.standbyPort === undefined
      ? await runningPostmaster(pgdata).catch(() => undefined)
      : undefined;
  return {
    ...verbatimOptions('backup', settings),
    pgdata,
    pgconfPath: settings.pgconfPath,
    connection: { ...connection, localPort: server?.port },
    standby: { host: settings.standbyHost, port: settings.standbyPort },
    excluded: await readBlackList(backupPath, patience),
    snapshotScript: isAbsolute(backupPath) ? (await ifExists(lstat(script))) && script : undefined,
    withServerLogs: settings.withServerlog,
    compress: settings.compressData ?? true,
    fullOnError: settings.fullBackupOnError,
  };
}

/** The same for a cluster that is reached only by a replication connection. */
export async function remoteBackupSettingsOf(
  settings: Settings,
  connection: ConnectionSettings,
  patience?: Patience,
): Promise<RemoteBackupSettings> {
  if (settings.withServerlog) {
    throw new PgmusterError('INVALID_ARGUMENT', 'a remote backup cannot store the server logs', {
      facts: { setting: keyName('withServerlog') },
      hint: 'Leave out -s, and remove WITH_SERVERLOG from pg_rman.ini and the environment.',
    });
  }
  return {
    ...verbatimOptions('backup', settings),
    remote: true,
    connection,
    excluded: await readBlackList(required(settings, 'backupPath'), patience),
    compress: settings.compressData ?? true,
    fullOnError: settings.fullBackupOnError,
  };
}

/** Without `login`, Patroni's own variables give the user and the password. */
export function patroniAccessOf(
  options: Options,
  login: Pick<PatroniAccess, 'username' | 'password'> = {},
): PatroniAccess | undefined {
  if (options.patroniUrl === undefined) return undefined;
  return {
    url: options.patroniUrl,
    member: options.patroniMember,
    caFile: options.patroniCaFile,
    certFile: options.patroniCertFile,
    keyFile: options.patroniKeyFile,
    username: login.username ?? process.env.PATRONI_RESTAPI_USERNAME,
    password: login.password ?? process.env.PATRONI_RESTAPI_PASSWORD,
  };
}

/** ARCLOG_PATH is needed unless the server pushes its WAL into the repository. */
export async function requireWalRoute(settings: Settings): Promise<void> {
  if (
    settings.remote ||
    settings.arclogPath !== undefined ||
    (await mayPush(required(settings, 'pgdata'), settings.pgconfPath))
  ) {
    return;
  }
  required(settings, 'arclogPath');
}

/** As in pg_rman, logs are pruned only by a backup that stores them. */
export function keepLimitsOf(settings: Settings): KeepRequest {
  const srvlog = {
    files: limitOf(settings, 'keepSrvlogFiles'),
    days: limitOf(settings, 'keepSrvlogDays'),
  };
  return {
    pgdata: settings.remote ? undefined : required(settings, 'pgdata'),
    compress: settings.compressData ?? true,
    data: retentionOf(settings),
    arclog: {
      files: limitOf(settings, 'keepArclogFiles'),
      days: limitOf(settings, 'keepArclogDays'),
    },
    srvlog: settings.withServerlog ? srvlog : {},
  };
}

/** The part of a restore request that is the same at a terminal and in an agent. */
export function restoreSettingsOf(
  options: Options,
): VerbatimOptions<'restore'> &
  Pick<RestoreRequest, 'pgconfPath' | 'standby' | 'tablespaceMappings'> {
  const { pgconfPath, primaryConninfo } = options;
  if (options.hardCopy) required(options, 'arclogPath');
  return {
    ...verbatimOptions('restore', options),
    pgconfPath,
    standby: options.standby ? { primaryConninfo } : undefined,
    tablespaceMappings: options.tablespaceMapping,
  };
}

export function retentionOf(settings: Settings): RetentionPolicy {
  const window = {
    generations: limitOf(settings, 'keepDataGenerations'),
    days: limitOf(settings, 'keepDataDays'),
  };
  const walDays = limitOf(settings, 'keepWalDays');

  // Periods alone would expire what lies between their FULLs, which an INFINITE must never start.
  const periods = ['keepDaily', 'keepWeekly', 'keepMonthly', 'keepYearly'] as const;
  const hasFinitePeriod =
    periods.filter((name) => limitOf(settings, name) !== undefined).length > 0;
  const keepsAll = settings.keepDataGenerations === Infinity || settings.keepDataDays === Infinity;
  if (!hasLimit(window) && (keepsAll || !hasFinitePeriod)) return { walDays };

  const [daily, weekly, monthly, yearly] = periods.map((name) =>
    settings[name] === Infinity ? Number.MAX_SAFE_INTEGER : settings[name],
  );
  return { ...window, daily, weekly, monthly, yearly, walDays };
}

function limitOf(settings: Settings, name: keyof Settings & `keep${string}`): number | undefined {
  const value = settings[name];
  if (value === undefined || value === Infinity) return undefined;
  // Files are pruned only once they are stored, so "since midnight" is a safe limit for them.
  if (value > 0 || (value === 0 && name.endsWith('logDays'))) return value;

  throw new PgmusterError(
    'INVALID_ARGUMENT',
    `${keyName(name)} is ${value}, which keeps too little`,
    {
      facts: { setting: keyName(name), value },
      hint: 'Give 1 or more, or INFINITE.',
    },
  );
}

/** In milliseconds. */
export function storagePatienceOf({ storageTimeout = '15m' }: Settings): number {
  return parseDuration(storageTimeout);
}
