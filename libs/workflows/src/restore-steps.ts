import * as v from 'valibot';

import { TargetFieldsSchema } from '#catalog/target-fields';

import { defineJob, type CallOf, type Jobs, type StepTraits } from './declaration.js';
import { ErrorReportSchema } from './failure.js';
import { AbsolutePath, tableEntries } from './params.js';

const Restore = v.object({
  ...tableEntries('restore'),
  target: v.optional(TargetFieldsSchema),
  tablespaceMapping: v.optional(v.array(v.object({ from: AbsolutePath, to: AbsolutePath }))),
  /** The caller has typed the cluster's name, and so allows overwriting. */
  confirmed: v.boolean(),
  stop: v.boolean(),
  start: v.boolean(),
  dryRun: v.boolean(),
  /** A restore that has not begun by this time, in milliseconds since 1970, is never run. */
  deadline: v.number(),
  /** The cluster's stream was seen to have stored every commit up to this time. */
  streamedUntil: v.optional(v.number()),
  /** Set when a whole Patroni cluster is restored: its members by Patroni's names, the leader first. */
  members: v.optional(v.array(v.object({ member: v.string(), agent: v.string() }))),
});

export type RestoreParams = v.InferOutput<typeof Restore>;

/** Until the cluster is replaced, a retry proves everything anew. */
const ON_ANY_MEMBER = { role: 'admin', redo: 'until committed', fullSpeed: true } as const;
const ON_DESTINATION = { ...ON_ANY_MEMBER, undoes: 'restore' } as const;

const READS_BACKUPS = { heals: true, generationBy: 'moment' } as const;

const CHANGING = { ...ON_DESTINATION, needsUndoing: true } as const;

const PATRONI_JOBS = {
  'patroni.check': defineJob(Restore, ON_ANY_MEMBER),
  'patroni.pause': defineJob(Restore, {
    ...ON_ANY_MEMBER,
    redo: 'always',
    needsUndoing: true,
    pauses: true,
  }),
  'patroni.stop': defineJob(Restore, ON_ANY_MEMBER),
  'patroni.lead': defineJob(Restore, ON_ANY_MEMBER),
  'patroni.rebuild': defineJob(Restore, { ...ON_ANY_MEMBER, ...READS_BACKUPS }),
  // The API fills `failure` in when it enqueues the job.
  'patroni.resume': defineJob(
    v.object({ ...Restore.entries, failure: v.nullish(ErrorReportSchema) }),
    {
      ...ON_ANY_MEMBER,
      redo: 'always',
      changesHeartbeat: true,
    },
  ),
};

export const RESTORE_JOBS = {
  'restore.plan': defineJob(Restore, { ...ON_DESTINATION, ...READS_BACKUPS }),
  'restore.verify': defineJob(Restore, { ...ON_DESTINATION, ...READS_BACKUPS }),
  'restore.stop': defineJob(Restore, { ...CHANGING, keepsClientsWaiting: () => true }),
  'restore.restore': defineJob(Restore, {
    ...CHANGING,
    ...READS_BACKUPS,
    commits: true,
    // It must never wait for another restore, and then overwrite that.
    neverQueues: true,
    endsSharing: true,
    changesHeartbeat: true,
    keepsClientsWaiting: ({ start }) => start,
  }),
  'restore.start': defineJob(Restore, { ...ON_DESTINATION, changesHeartbeat: true }),
  // An agent that knows no undo refuses these jobs. It would ignore a parameter, and restore.
  'restore.plan-undo': defineJob(Restore, ON_DESTINATION),
  'restore.undo': defineJob(Restore, { ...CHANGING, commits: true }),
  'restore.start-old': defineJob(Restore, { ...ON_DESTINATION, changesHeartbeat: true }),
  'restore.forget-old': defineJob(Restore, ON_DESTINATION),
  ...PATRONI_JOBS,
};

export const OPEN_JOBS = {
  'server.plan-open': defineJob(Restore, { role: 'admin', redo: 'always' }),
  'server.open': defineJob(Restore, { role: 'admin', changesHeartbeat: true }),
  ...PATRONI_JOBS,
};

export const START_JOBS = {
  'server.start': defineJob(Restore, { role: 'admin', changesHeartbeat: true }),
};

type RestoreStep = StepOf<typeof RESTORE_JOBS>;
type StepOf<Of extends Jobs> = CallOf<Of> & Partial<StepTraits>;
type Job = keyof typeof RESTORE_JOBS;
type PatroniJob = keyof typeof PATRONI_JOBS;

/** Whether the restored server waits at its target until someone opens it. */
export function staysPaused({ pause, target }: RestoreParams): boolean {
  return pause === true || target?.action === 'pause';
}

export function restoreSteps(params: RestoreParams): RestoreStep[] {
  if (params.forgetOld) return [{ job: 'restore.forget-old', params, urgent: true }];
  const { undo, dryRun, stop, start } = params;
  if (params.members) {
    const plan: Job[] = undo ? ['restore.plan-undo'] : ['restore.plan', 'restore.verify'];
    const change: Job[] = undo
      ? ['restore.stop', 'restore.undo']
      : ['restore.stop', 'restore.restore', 'restore.start'];
    return dryRun ? patroniSteps(params, [plan[0]!]) : patroniSteps(params, plan, change);
  }

  const jobs: Array<Job | false> = undo
    ? ['restore.plan-undo', stop && 'restore.stop', 'restore.undo', start && 'restore.start-old']
    : [
        'restore.plan',
        'restore.verify',
        stop && 'restore.stop',
        'restore.restore',
        start && 'restore.start',
      ];
  return jobs
    .slice(0, dryRun ? 1 : undefined)
    .filter((job) => job !== false)
    .map((job) => ({ job, params, urgent: true }));
}

export function openSteps(params: RestoreParams): Array<StepOf<typeof OPEN_JOBS>> {
  if (params.members) return patroniSteps(params, ['server.plan-open'], ['server.open']);
  return [{ job: 'server.open', params, urgent: true }];
}

/**
 * Puts Patroni's steps around the leader's `plan` and `change`. The replicas stop before the leader, and are rebuilt before the pause ends: Patroni would else
 * start one with the old rows, and could promote it.
 */
function patroniSteps<Own extends string>(
  params: RestoreParams,
  plan: readonly Own[],
  change?: readonly Own[],
): Array<{ job: Own | PatroniJob; params: RestoreParams } & StepTraits> {
  const [leader, ...replicas] = params.members!.map(({ agent }) => agent) as [string, ...string[]];
  const steps: Array<{ job: Own | PatroniJob; params: RestoreParams } & StepTraits> = [];
  let before: string[] = [];

  const verb = (job: string): string => job.slice(job.indexOf('.') + 1);
  // The last step of a restore that pauses resumes Patroni only after a failure.
  const nameOf = (job: string): string =>
    job === 'patroni.resume' && staysPaused(params) ? 'hold' : verb(job);
  const onLeader = (...jobs: Array<Own | PatroniJob>): void => {
    const stage = { name: verb(jobs[0]!), agent: leader };
    for (const job of jobs) {
      steps.push({
        job,
        params,
        name: nameOf(job),
        after: before,
        stage,
        urgent: true,
        always: job === 'patroni.resume',
      });
      before = [nameOf(job)];
    }
  };
  const onReplicas = (job: PatroniJob): void => {
    // A dot ends a step's name in a job's id.
    const stages = replicas.map((agent) => ({
      name: `${verb(job)}-${agent.replaceAll('.', '~')}`,
      agent,
    }));
    steps.push(
      ...stages.map((stage) => ({
        job,
        params,
        name: stage.name,
        after: before,
        stage,
        urgent: true,
      })),
    );
    if (stages.length > 0) before = stages.map(({ name }) => name);
  };

  onReplicas('patroni.check');
  onLeader('patroni.check', ...plan);
  if (!change) return steps;

  onLeader('patroni.pause');
  onReplicas('patroni.stop');
  if (staysPaused(params)) onLeader(...change);
  else {
    onLeader(...change, 'patroni.lead');
    onReplicas('patroni.rebuild');
  }
  onLeader('patroni.resume');
  return steps;
}
