import type * as v from 'valibot';

import { MINUTE } from '#common/units';

import type { CallOf } from './declaration.js';
import { Nothing } from './params.js';
import { WORKFLOWS, type DeclaredKind } from './workflows.js';

/** An agent that comes back after a day must not then overwrite a cluster. */
export const RESTORE_PATIENCE = 15 * MINUTE;

/** Outside any workflow: the API asks an agent for the whole of a catalog. */
const OTHER_JOBS = { 'agent.report': Nothing };

type JobsOfEach = (typeof WORKFLOWS)[DeclaredKind]['jobs'] | typeof OTHER_JOBS;
type Joined<Each> = (Each extends unknown ? (one: Each) => void : never) extends (
  all: infer All,
) => void
  ? All
  : never;

/** Every job that an agent runs, with the schema of what it is told. */
export const JOBS = Object.assign(
  {},
  OTHER_JOBS,
  ...Object.values(WORKFLOWS).map(({ jobs }) => jobs),
) as Joined<JobsOfEach>;

export type JobName = keyof typeof JOBS;
export type JobParams<Name extends JobName> = v.InferOutput<(typeof JOBS)[Name]>;

/** A job with its parameters. */
export type JobCall = CallOf<typeof JOBS>;

export function isOfRestore(job: JobName): boolean {
  return job.startsWith('restore.') || job.startsWith('patroni.');
}
