import * as v from 'valibot';

import { BACKUP_MODES } from '#catalog/backup-record';
import { EVENT_GROUPINGS } from '#catalog/event';
import { NeedsSchema } from '#catalog/formats';
import { TargetFieldsSchema } from '#catalog/target-fields';

import { defineJob, type Declaration, type Jobs, type Schedule } from './declaration.js';
import { BackupId, Nothing, tableEntries } from './params.js';
import {
  OPEN_JOBS,
  RESTORE_JOBS,
  START_JOBS,
  openSteps,
  restoreSteps,
  type RestoreParams,
} from './restore-steps.js';
import { REVERT_JOBS, revertSteps } from './revert-steps.js';

const Retention = v.object(tableEntries('retention'));
const Limits = v.omit(Retention, ['dryRun']);
/** The run in which the backup began again on another member, if it has. */
const begunIn = v.optional(v.number());
const Backup = v.object({
  ...tableEntries('backup'),
  mode: v.picklist(BACKUP_MODES),
  /** The agent's server is a standby, and the agent is to find its primary. */
  onStandby: v.optional(v.boolean()),
  begunIn,
});
const Combine = v.object(tableEntries('combine'));
const Drill = v.object({ ...tableEntries('drill'), target: v.optional(TargetFieldsSchema) });

const Events = v.object(tableEntries('events'));
/** An agent of version 0.2.0 would pass over these and answer another question, so they have a job that it refuses. */
const NEWER_QUESTIONS = {
  xids: v.optional(v.array(v.string())),
  by: v.optional(v.picklist(EVENT_GROUPINGS)),
  cursor: v.optional(v.string()),
  limit: v.optional(v.pipe(v.number(), v.integer(), v.minValue(1))),
};
const EventsQuery = v.object({ ...Events.entries, ...NEWER_QUESTIONS });
const Rescue = v.object({
  ...tableEntries('rescue'),
  database: v.string(),
  tables: v.array(v.string()),
  into: v.string(),
  target: v.optional(TargetFieldsSchema),
});
const Copy = v.object({ copyId: v.pipe(v.string(), v.uuid()) });

const Pin = v.object({
  backupId: BackupId,
  pin: v.nullable(v.object({ note: v.string(), until: v.nullable(v.number()) })),
});

const Deletion = v.object({ backupId: BackupId, withDependents: v.boolean() });

/** The API says what the repository is to need, since that is what it has checked the members for. */
const Upgrade = v.object({ needs: NeedsSchema, dryRun: v.boolean() });

export type KeepLimits = v.InferOutput<typeof Limits>;
export type BackupParams = v.InferOutput<typeof Backup>;

const TAKING_A_BACKUP = {
  'backup.preflight': defineJob(Backup, { role: 'operator' }),
  'backup.backup': defineJob(Backup, {
    role: 'operator',
    redo: 'until committed',
    undoes: 'backup',
    needsUndoing: true,
  }),
  'backup.archive': defineJob(Backup, {
    role: 'operator',
    // A late archiver is the one failure that is worth minutes of patience.
    attempts: 6,
    commits: true,
    undoes: 'backup',
  }),
  'backup.validate': defineJob(v.object({ begunIn }), { role: 'operator' }),
};

const ON_SCRATCH = { role: 'operator', redo: 'always', generationBy: 'scratch' } as const;

/** Only gives a declaration its types. */
function workflow<Of extends Jobs, Request, Task extends string = never>(
  declaration: Declaration<Of, Request, KeepLimits, Task>,
): Declaration<Of, Request, KeepLimits, Task> {
  return declaration;
}

/** Every workflow. The API's routes and schedules, the fleet commands and the dashboard come from here. */
export const WORKFLOWS = {
  backup: workflow({
    route: 'backups',
    operation: 'backUp',
    summary: 'Take a backup, validate it, and apply retention',
    schedules: {
      full: { request: { mode: 'full' }, waitsFor: ['incremental'] },
      incremental: {
        request: { mode: 'incremental', fullBackupOnError: true },
        waitsFor: ['full'],
      },
      archive: { request: { mode: 'archive' } },
    },
    jobs: {
      ...TAKING_A_BACKUP,
      'backup.retention': defineJob(v.object({ ...Backup.entries, ...Limits.entries }), {
        role: 'operator',
        takesLimits: true,
      }),
    },
    steps(params: BackupParams, limits) {
      const urgent = params.mode === 'archive' && !params.fullBackupOnError;
      return [
        { job: 'backup.preflight', params, urgent },
        { job: 'backup.backup', params, urgent },
        { job: 'backup.archive', params, urgent: true },
        { job: 'backup.validate', params: {}, urgent },
        { job: 'backup.retention', params: { ...params, ...limits }, urgent },
      ];
    },
  }),

  'pg-upgrade': workflow({
    route: 'generations',
    operation: 'goOnAfterPgUpgrade',
    summary:
      'Go on with a cluster that has been through pg_upgrade, and take its first full backup',
    jobs: {
      'generation.begin': defineJob(Nothing, {
        // From its first FULL on, retention may end the backups of the cluster before it.
        role: 'admin',
        changesDescription: true,
        changesHeartbeat: true,
      }),
      ...TAKING_A_BACKUP,
    },
    steps() {
      const params = { mode: 'full' } as const;
      return [
        // The new cluster's WAL piles up until this has run.
        { job: 'generation.begin', params: {}, urgent: true },
        { job: 'backup.preflight', params },
        { job: 'backup.backup', params },
        { job: 'backup.archive', params, urgent: true },
        { job: 'backup.validate', params: {} },
      ];
    },
  }),

  combine: workflow({
    route: 'combines',
    summary: 'Make a full backup from a chain, validate it, and apply retention',
    schedules: { combine: { request: {}, waitsFor: ['full', 'incremental'] } },
    jobs: {
      'combine.combine': defineJob(Combine, { role: 'operator' }),
      'combine.validate': defineJob(Nothing, { role: 'operator' }),
      'combine.retention': defineJob(Limits, { role: 'operator', takesLimits: true }),
    },
    steps: (params: v.InferOutput<typeof Combine>, limits) => [
      { job: 'combine.combine', params },
      { job: 'combine.validate', params: {} },
      { job: 'combine.retention', params: limits },
    ],
  }),

  validate: workflow({
    route: 'validations',
    summary: 'Read the backups and their WAL back',
    schedules: { validate: { request: {} } },
    jobs: {
      'validate.backup': defineJob(
        v.object({ backupId: BackupId, everything: v.optional(v.boolean()) }),
        { role: 'operator', generationBy: 'moment' },
      ),
      'validate.wal': defineJob(Nothing, { role: 'operator' }),
      'validate.report': defineJob(v.object({ everything: v.boolean() }), {
        role: 'operator',
        endsSharing: true,
      }),
    },
    // With `everything`, WAL continuity is checked too, and backups that the API has not heard of.
    steps({ backupIds, everything }: { backupIds: readonly string[]; everything: boolean }) {
      const check = { after: [], tolerated: true };
      const checks = backupIds.map(
        (backupId) =>
          ({
            ...check,
            job: 'validate.backup',
            params: { backupId, everything },
            name: `backup-${backupId}`,
          }) as const,
      );
      const after = [...checks.map(({ name }) => name), ...(everything ? ['wal'] : [])];
      return [
        ...checks,
        everything && { ...check, job: 'validate.wal', params: {} },
        { job: 'validate.report', params: { everything }, after },
      ];
    },
  }),

  drill: workflow({
    route: 'drills',
    summary: 'Restore into scratch space, start, check and clean up',
    schedules: { drill: { request: {} } },
    // None heals from a mirror, since a drill is to prove the repository.
    jobs: {
      'drill.restore': defineJob(Drill, {
        role: 'operator',
        redo: 'always',
        endsWithItsFlow: true,
        generationBy: 'moment',
      }),
      'drill.start': defineJob(v.pick(Drill, ['mirror']), ON_SCRATCH),
      'drill.check': defineJob(v.pick(Drill, ['mirror']), ON_SCRATCH),
      'drill.cleanup': defineJob(Nothing, { role: 'operator', redo: 'always' }),
    },
    steps: (params: v.InferOutput<typeof Drill>) => [
      { job: 'drill.restore', params },
      { job: 'drill.start', params: { mirror: params.mirror } },
      { job: 'drill.check', params: { mirror: params.mirror } },
      { job: 'drill.cleanup', params: {}, always: true },
    ],
  }),

  mirror: workflow({
    route: 'mirrors',
    summary: "Bring the mirrors in the agents' files up to date, and apply their own limits",
    schedules: {
      mirror: { request: {}, waitsFor: ['full', 'incremental', 'combine'], runsWhenRetired: true },
    },
    jobs: {
      'mirror.copy': defineJob(v.object({ name: v.string() }), {
        role: 'operator',
        feedsMirror: true,
      }),
    },
    // Each is a stage of its own, so that one which is away stops no other.
    steps: (mirrors: ReadonlyArray<{ name: string; agent: string }>) =>
      mirrors.map(({ name, agent }) => {
        // A dot ends a step's name in a job's id.
        const step = `copy-${name.replaceAll('.', '~')}`;
        return {
          job: 'mirror.copy' as const,
          params: { name },
          name: step,
          after: [],
          stage: { name: step, agent },
        };
      }),
  }),

  retention: workflow({
    route: 'retentions',
    operation: 'applyRetention',
    summary: 'Delete what the limits no longer keep; all but a dry run needs an admin',
    schedules: {
      retention: {
        request: {},
        waitsFor: ['full', 'incremental', 'combine', 'mirror'],
        runsWhenRetired: true,
      },
    },
    jobs: {
      'retention.plan': defineJob(Retention, { role: 'operator', takesLimits: true }),
      'retention.delete': defineJob(Retention, { role: 'admin', takesLimits: true }),
      'retention.expire-wal': defineJob(Nothing, { role: 'admin' }),
    },
    steps(request: v.InferOutput<typeof Retention>, limits) {
      const params = { ...limits, ...request };
      if (params.dryRun) return [{ job: 'retention.plan', params, urgent: true }];
      return [
        { job: 'retention.plan', params },
        { job: 'retention.delete', params },
        { job: 'retention.expire-wal', params: {} },
      ];
    },
  }),

  delete: workflow({
    summary: 'Delete one backup, unless the dependency tracker says that it is needed',
    jobs: {
      'delete.plan': defineJob(Deletion, { role: 'admin' }),
      'delete.delete': defineJob(Deletion, { role: 'admin' }),
      'delete.expire-wal': defineJob(Nothing, { role: 'admin' }),
    },
    // A full disk is a common reason to delete, so it does not wait behind the backups that need the room.
    steps: ({ dryRun, ...params }: v.InferOutput<typeof Deletion> & { dryRun?: boolean }) =>
      dryRun
        ? [{ job: 'delete.plan', params, urgent: true }]
        : [
            { job: 'delete.delete', params, urgent: true },
            { job: 'delete.expire-wal', params: {}, urgent: true },
          ],
  }),

  restore: workflow({
    route: 'restores',
    summary: 'Restore in place or as a copy, or undo a restore',
    jobs: RESTORE_JOBS,
    steps: restoreSteps,
  }),

  open: workflow({
    route: 'openings',
    summary: "End a restore's pause, so that the server takes writes",
    jobs: OPEN_JOBS,
    steps: openSteps,
  }),

  start: workflow({
    route: 'starts',
    operation: 'startServer',
    summary: 'Start a stopped server; a restored one goes on to its target',
    jobs: START_JOBS,
    steps: (params: RestoreParams) => [{ job: 'server.start', params, urgent: true }],
  }),

  events: workflow({
    summary: 'Find drops, truncations and mass changes in the WAL',
    jobs: {
      'events.find': defineJob(Events, { role: 'operator', generationBy: 'moment' }),
      'events.query': defineJob(EventsQuery, { role: 'operator', generationBy: 'moment' }),
    },
    steps(params: v.InferOutput<typeof EventsQuery>) {
      const isNewer = Object.entries(params).some(
        ([field, given]) => field in NEWER_QUESTIONS && given !== undefined,
      );
      return [{ job: isNewer ? 'events.query' : 'events.find', params, urgent: true }];
    },
  }),

  rescue: workflow({
    route: 'rescues',
    summary: 'Bring tables back as they were, into a new schema of the running database',
    jobs: {
      'rescue.rescue': defineJob(Rescue, {
        role: 'admin',
        fullSpeed: true,
        heals: true,
        generationBy: 'moment',
      }),
      'rescue.cleanup': defineJob(Nothing, { role: 'admin', redo: 'always' }),
    },
    steps: (params: v.InferOutput<typeof Rescue>) => [
      { job: 'rescue.rescue', params },
      { job: 'rescue.cleanup', params: {}, always: true },
    ],
  }),

  revert: workflow({
    route: 'reverts',
    summary: 'Take transactions back in the running database, or preview that',
    jobs: REVERT_JOBS,
    steps: revertSteps,
  }),

  'refresh-copy': workflow({
    route: 'copy-refreshes',
    operation: 'refreshCopies',
    summary:
      "Replace the named copies in the agents' files with new ones; the cluster is not touched",
    schedules: { copy: { request: {}, waitsFor: ['full', 'incremental', 'combine'] } },
    jobs: {
      // An operator may, since only the agent's file says what is replaced.
      'copy.refresh': defineJob(v.object({ name: v.string() }), {
        role: 'operator',
        heals: true,
        changesHeartbeat: true,
        generationBy: 'moment',
      }),
    },
    // Each is a stage of its own, so that one which fails stops no other.
    steps: (copies: ReadonlyArray<{ name: string; agent: string }>) =>
      copies.map(({ name, agent }) => {
        const isShared = copies.some((other) => other.name === name && other.agent !== agent);
        // A dot ends a step's name in a job's id.
        const step = `refresh-${name}${isShared ? `-on-${agent}` : ''}`.replaceAll('.', '~');
        return {
          job: 'copy.refresh' as const,
          params: { name },
          name: step,
          after: [],
          stage: { name: step, agent },
        };
      }),
  }),

  'remove-copy': workflow({
    summary: 'Stop a copy that a restore has made, and delete its files',
    jobs: { 'copy.remove': defineJob(Copy, { role: 'admin', changesHeartbeat: true }) },
    steps: (params: v.InferOutput<typeof Copy>) => [{ job: 'copy.remove', params, urgent: true }],
  }),

  upgrade: workflow({
    route: 'upgrades',
    operation: 'upgradeRepository',
    summary:
      "Give the repository the newest format, if all the cluster's agents read that; all but a dry run needs an admin",
    jobs: {
      'upgrade.upgrade': defineJob(Upgrade, {
        role: ({ dryRun }) => (dryRun ? 'operator' : 'admin'),
        changesDescription: true,
      }),
    },
    steps: (params: v.InferOutput<typeof Upgrade>) => [
      { job: 'upgrade.upgrade', params, urgent: true },
    ],
  }),

  pin: workflow({
    summary: 'Keep a backup whatever the limits say; with an end it needs an admin',
    jobs: {
      'pin.pin': defineJob(Pin, {
        // A pin with an end may replace one without.
        role: ({ pin }) => (pin?.until === null ? 'operator' : 'admin'),
        generationBy: 'moment',
      }),
    },
    steps: (params: v.InferOutput<typeof Pin>) => [{ job: 'pin.pin', params, urgent: true }],
  }),
};

/** Outside any workflow: the API asks an agent for the whole of a catalog. */
export const REPORT_JOB = 'agent.report';
export const OTHER_JOBS = { [REPORT_JOB]: defineJob(Nothing, { role: 'operator' }) };

type Declared = typeof WORKFLOWS;
export type DeclaredKind = keyof Declared;
export const DECLARED_KINDS = Object.keys(WORKFLOWS) as DeclaredKind[];

/** A fleet backup has no steps of its own, only a backup for each cluster. */
export const WORKFLOW_KINDS = [...DECLARED_KINDS, 'fleet-backup'] as const;
export type WorkflowKind = (typeof WORKFLOW_KINDS)[number];

/** The name of a schedule. */
export type Task = {
  [Kind in DeclaredKind]: keyof NonNullable<Declared[Kind]['schedules']>;
}[DeclaredKind];

export const SCHEDULES = new Map(
  DECLARED_KINDS.flatMap((kind) =>
    Object.entries<Schedule>(WORKFLOWS[kind].schedules ?? {}).map(
      ([task, schedule]) => [task as Task, { ...schedule, kind }] as const,
    ),
  ),
);

export const TASKS = [...SCHEDULES.keys()];

const Timed = v.object({ recoverySeconds: v.number() });

/** How long a drill's restore and recovery took, if it came that far. */
export function recoverySecondsOf(
  steps: ReadonlyArray<{ readonly result: unknown }>,
): number | undefined {
  return steps.map(({ result }) => result).find((result) => v.is(Timed, result))?.recoverySeconds;
}
