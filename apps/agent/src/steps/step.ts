import * as v from 'valibot';

import type { ErrorReport } from '#common/errors';
import type { Operation } from '#engine/operation';
import type { Settings } from '#settings/table';
import type { JobName, JobParams } from '#workflows/jobs';

import type { AgentFile, ClusterEntry } from '../agent-file.js';
import type { RestoreLedger } from '../restore-ledger.js';
import type { Shared } from '../workflow-memory.js';

export interface StepContext {
  readonly op: Operation;
  readonly agent: AgentFile;
  readonly cluster: ClusterEntry;
  /** The cluster's entry in the agent file, over the repository's pg_rman.ini. */
  readonly settings: Settings;
  readonly workflowId: string;
  readonly run: number;
  readonly ledger: RestoreLedger;
  readonly shared: Shared;
  /** Whether this failure would end the step for good. */
  readonly isFinal: (error: unknown) => boolean;
  /** What the steps directly before this one returned or threw. */
  readonly earlier: () => Promise<{ results: unknown[]; failures: ErrorReport[] }>;
}

/** Any step may run twice, or twice at once. It returns what the workflow shows as its result. */
export type StepHandler<Name extends JobName> = (
  context: StepContext,
  params: JobParams<Name>,
) => Promise<object>;

/** The handlers of the jobs whose names begin so, but for those that end in `Except`. */
export type StepHandlers<Prefix extends string, Except extends string = never> = {
  readonly [
    Name in Exclude<JobName & `${Prefix}${string}`, `${Prefix}${Except}`>
  ]: StepHandler<Name>;
};

/** For a job that opens no repository. */
export interface HostContext extends Pick<StepContext, 'agent' | 'workflowId' | 'run'> {
  /** Sends the API the whole of the cluster's catalog. */
  readonly reportAnew: () => Promise<void>;
}

/** The part of a restore's result that says which backups its recovery rests on. */
export const PlannedSchema = v.object({
  plan: v.object({ chain: v.array(v.object({ id: v.string() })) }),
});
