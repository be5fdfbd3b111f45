import * as v from 'valibot';

import { BACKUP_ID_PATTERN, BACKUP_MODES } from '#catalog/backup-record';
import { TargetFieldsSchema } from '#catalog/target-fields';
import { MINUTE } from '#common/units';

/** An agent that comes back after a day must not then overwrite a cluster. */
export const RESTORE_PATIENCE = 15 * MINUTE;

const Positive = v.pipe(v.number(), v.integer(), v.minValue(1));
const BackupId = v.pipe(v.string(), v.regex(BACKUP_ID_PATTERN));
const AbsolutePath = v.pipe(v.string(), v.startsWith('/'));

const Nothing = v.object({});

const Backup = v.object({
  mode: v.picklist(BACKUP_MODES),
  fullBackupOnError: v.optional(v.boolean()),
  smoothCheckpoint: v.optional(v.boolean()),
  rescan: v.optional(v.boolean()),
  withServerlog: v.optional(v.boolean()),
  compressData: v.optional(v.boolean()),
});

const Limits = v.object({
  keepDataGenerations: v.optional(Positive),
  keepDataDays: v.optional(Positive),
  keepDaily: v.optional(Positive),
  keepWeekly: v.optional(Positive),
  keepMonthly: v.optional(Positive),
  keepYearly: v.optional(Positive),
  keepWalDays: v.optional(Positive),
});

const Retention = v.object({ ...Limits.entries, dryRun: v.optional(v.boolean()) });

const Combine = v.object({ backupId: v.optional(BackupId) });

const Drill = v.object({ target: v.optional(TargetFieldsSchema), backupId: v.optional(BackupId) });

const Pin = v.object({
  backupId: BackupId,
  pin: v.nullable(v.object({ note: v.string(), until: v.nullable(v.number()) })),
});

const Restore = v.object({
  target: v.optional(TargetFieldsSchema),
  backupId: v.optional(BackupId),
  pgdata: v.optional(AbsolutePath),
  tablespaceMapping: v.optional(v.array(v.object({ from: AbsolutePath, to: AbsolutePath }))),
  delta: v.optional(v.boolean()),
  hardCopy: v.optional(v.boolean()),
  standby: v.optional(v.boolean()),
  trustDestination: v.optional(v.boolean()),
  /** The caller has typed the cluster's name, and so allows overwriting. */
  confirmed: v.boolean(),
  stop: v.boolean(),
  start: v.boolean(),
  dryRun: v.boolean(),
  /** A restore that has not begun by this time, in milliseconds since 1970, is never run. */
  deadline: v.number(),
});

/** Every job that an agent runs, with what it is told. None carries a secret or a command. */
export const JOBS = {
  'backup.preflight': Backup,
  'backup.backup': Backup,
  'backup.archive': Backup,
  'backup.validate': Nothing,
  'backup.retention': v.object({ ...Backup.entries, ...Limits.entries }),

  'combine.combine': Combine,
  'combine.validate': Nothing,
  'combine.retention': Limits,

  'validate.backup': v.object({ backupId: BackupId }),
  'validate.wal': Nothing,
  'validate.report': v.object({ everything: v.boolean() }),

  'retention.plan': Retention,
  'retention.delete': Retention,
  'retention.expire-wal': Nothing,

  'restore.plan': Restore,
  'restore.verify': Restore,
  'restore.stop': Restore,
  'restore.restore': Restore,
  'restore.start': Restore,

  'drill.restore': Drill,
  'drill.start': Nothing,
  'drill.check': Nothing,
  'drill.cleanup': Nothing,

  'pin.pin': Pin,

  /** Outside any workflow: the API asks for the whole of a catalog. */
  'agent.report': Nothing,
} as const;

export type JobName = keyof typeof JOBS;
export type JobParams<Name extends JobName> = v.InferOutput<(typeof JOBS)[Name]>;

export type BackupParams = v.InferOutput<typeof Backup>;
export type CombineParams = v.InferOutput<typeof Combine>;
export type RetentionParams = v.InferOutput<typeof Retention>;
export type KeepLimits = v.InferOutput<typeof Limits>;
export type DrillParams = v.InferOutput<typeof Drill>;
export type PinParams = v.InferOutput<typeof Pin>;
export type RestoreParams = v.InferOutput<typeof Restore>;

/** A job with its parameters. */
export type JobCall = {
  [Name in JobName]: { readonly job: Name; readonly params: JobParams<Name> };
}[JobName];
