import type * as v from 'valibot';

import { MINUTE } from '#common/units';

import type { CallOf, JobRole, JobTraits } from './declaration.js';
import { OTHER_JOBS, WORKFLOWS, type DeclaredKind } from './workflows.js';

/** An agent that comes back after a day must not then overwrite a cluster. */
export const RESTORE_PATIENCE = 15 * MINUTE;

type JobsOfEach = (typeof WORKFLOWS)[DeclaredKind]['jobs'] | typeof OTHER_JOBS;
type Joined<Each> = (Each extends unknown ? (one: Each) => void : never) extends (
  all: infer All,
) => void
  ? All
  : never;

/** Every job that an agent runs, with its traits. */
export const JOBS = Object.assign(
  {},
  OTHER_JOBS,
  ...Object.values(WORKFLOWS).map(({ jobs }) => jobs),
) as Joined<JobsOfEach>;

export type JobName = keyof typeof JOBS;
export type JobParams<Name extends JobName> = v.InferOutput<(typeof JOBS)[Name]['params']>;

/** A job with its parameters. */
export type JobCall = CallOf<typeof JOBS>;

/** A stored workflow may have a job of another version. Nothing says that it is harmless. */
const UNKNOWN_JOB: JobTraits<unknown> = { role: 'admin' };

export function traitsOf({ job }: { readonly job: string }): JobTraits<unknown> {
  return Object.hasOwn(JOBS, job) ? (JOBS[job as JobName] as JobTraits<unknown>) : UNKNOWN_JOB;
}

/** Who may start, cancel and retry a workflow of these jobs. */
export function roleFor(calls: readonly JobCall[]): JobRole {
  const roles = calls.map((call) => {
    const { role } = traitsOf(call);
    return typeof role === 'function' ? role(call.params) : role;
  });
  return roles.every((role) => role === 'operator') ? 'operator' : 'admin';
}

/** What a workflow's route needs, whatever its request says. */
export function leastRoleFor(kind: DeclaredKind): JobRole {
  const jobs = Object.values<JobTraits<never>>(WORKFLOWS[kind].jobs);
  return jobs.every(({ role }) => role === 'admin') ? 'admin' : 'operator';
}
