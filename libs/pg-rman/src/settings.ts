import { PgmusterError } from '#common/errors';
import { RECOVERY_ACTIONS } from '#postgres/recovery-target';

import * as value from './values.js';

export interface Setting<T> {
  readonly type: value.ValueType<T>;
  readonly short?: string;
  /** It is not pg_rman's, so its variable begins with PGMUSTER_. */
  readonly ours?: boolean;
  /** On the command line it takes no value, and means true. */
  readonly flag?: boolean;
}

const flag = { type: value.boolean, flag: true };

/**
 * What can be set on the command line, in pg_rman.ini and in the environment. `keepDataDays` is
 * `--keep-data-days` in the first and `KEEP_DATA_DAYS` in the others.
 */
export const SETTINGS = {
  backupPath: { type: value.repository, short: 'B' },
  pgdata: { type: value.path, short: 'D' },
  arclogPath: { type: value.path, short: 'A' },
  srvlogPath: { type: value.path, short: 'S' },
  pgconfPath: { type: value.path, short: 'G' },

  backupMode: { type: value.backupMode, short: 'b' },
  withServerlog: { ...flag, short: 's' },
  compressData: { ...flag, short: 'Z' },
  smoothCheckpoint: { ...flag, short: 'C' },
  fullBackupOnError: { ...flag, short: 'F' },
  keepDataGenerations: { type: value.limit },
  keepDataDays: { type: value.limit },
  keepArclogFiles: { type: value.limit },
  keepArclogDays: { type: value.limit },
  keepSrvlogFiles: { type: value.limit },
  keepSrvlogDays: { type: value.limit },
  standbyHost: { type: value.text },
  standbyPort: { type: value.port },

  recoveryTargetTime: { type: value.text },
  recoveryTargetXid: { type: value.text },
  recoveryTargetInclusive: { type: value.boolean },
  recoveryTargetTimeline: { type: value.timeline },
  recoveryTargetAction: { type: value.oneOf(RECOVERY_ACTIONS) },
  hardCopy: flag,

  jobs: { type: value.integer(1, 64), short: 'j', ours: true },
  keepDaily: { type: value.limit, ours: true },
  keepWeekly: { type: value.limit, ours: true },
  keepMonthly: { type: value.limit, ours: true },
  keepYearly: { type: value.limit, ours: true },
  keepWalDays: { type: value.limit, ours: true },
  maxRate: { type: value.rate, ours: true },
  passphraseFile: { type: value.path, ours: true },
  archiveTimeout: { type: value.integer(1, 86_400), ours: true },
  standbyTimeout: { type: value.integer(1, 86_400), ours: true },
  primaryConninfo: { type: value.text, ours: true },
  rescan: { ...flag, ours: true },
} as const satisfies Record<string, Setting<unknown>>;

/** The values of a table of settings, each of which may be unset. */
export type ValuesOf<Table> = {
  -readonly [Name in keyof Table]?: Table[Name] extends Setting<infer T> ? T : never;
};

export type Settings = ValuesOf<typeof SETTINGS>;

export function longName(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
}

export function keyName(name: string): string {
  return longName(name).replaceAll('-', '_').toUpperCase();
}

/** `where` names the option, variable or line that the text came from. */
export function parseSetting<T>({ type }: Setting<T>, text: string, where: string): T {
  const parsed = type.parse(text);
  if (parsed !== undefined) return parsed;

  // An address may have been given with credentials in it.
  const shown = /^\w+:\/\//.test(text)
    ? text
        .replace(/\/\/.*@/s, '//…@')
        .replace(/\?.*/s, '?…')
        .slice(0, 200)
    : text.slice(0, 200);
  throw new PgmusterError('INVALID_ARGUMENT', `${where} must be ${type.expected}, not "${shown}"`, {
    facts: { setting: where },
    hint: 'See "pgmuster --help".',
  });
}

/** Reads the variables of those settings that nothing of higher rank has set. */
export function withEnvironment(settings: Settings, env: NodeJS.ProcessEnv): Settings {
  const result: Record<string, unknown> = { ...settings };

  for (const [name, setting] of Object.entries<Setting<unknown>>(SETTINGS)) {
    const variable = (setting.ours ? 'PGMUSTER_' : '') + keyName(name);
    const text = env[variable];
    if (text && result[name] === undefined) result[name] = parseSetting(setting, text, variable);
  }
  return result;
}
