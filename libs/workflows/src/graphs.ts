import type {
  BackupParams,
  CombineParams,
  DrillParams,
  JobCall,
  KeepLimits,
  PinParams,
  RestoreParams,
  RetentionParams,
} from './jobs.js';

export const WORKFLOW_KINDS = [
  'backup',
  'validate',
  'retention',
  'restore',
  'combine',
  'drill',
  'pin',
  'fleet-backup',
] as const;
export type WorkflowKind = (typeof WORKFLOW_KINDS)[number];

export type Step = JobCall & {
  /** Unique in its workflow. */
  readonly name: string;
  /** The steps that must end first. */
  readonly after: readonly string[];
  /** The next step runs even when this one fails. */
  readonly tolerated?: boolean;
  /** It runs even after a failure or a cancellation. */
  readonly always?: boolean;
  /** It never waits behind a long copy. */
  readonly urgent?: boolean;
};

/** The steps of a workflow in an order in which they can run. The last is the root of the flow. */
export type Graph = readonly Step[];

function stepName({ job }: JobCall): string {
  return job.slice(job.indexOf('.') + 1);
}

function sequence(...optional: Array<JobCall | false>): Graph {
  const calls = optional.filter((call) => call !== false);
  return calls.map((call, i) => ({
    ...call,
    name: stepName(call),
    after: i === 0 ? [] : [stepName(calls[i - 1]!)],
  }));
}

function urgently(graph: Graph): Graph {
  return graph.map((step) => ({ ...step, urgent: true }));
}

export function backupGraph(params: BackupParams, limits: KeepLimits = {}): Graph {
  return sequence(
    { job: 'backup.preflight', params },
    { job: 'backup.backup', params },
    { job: 'backup.archive', params },
    { job: 'backup.validate', params: {} },
    { job: 'backup.retention', params: { ...params, ...limits } },
  ).map((step) => ({
    ...step,
    urgent:
      step.job === 'backup.archive' || (params.mode === 'archive' && !params.fullBackupOnError),
  }));
}

export function combineGraph(params: CombineParams, limits: KeepLimits): Graph {
  return sequence(
    { job: 'combine.combine', params },
    { job: 'combine.validate', params: {} },
    { job: 'combine.retention', params: limits },
  );
}

export function drillGraph(params: DrillParams): Graph {
  return sequence(
    { job: 'drill.restore', params },
    { job: 'drill.start', params: {} },
    { job: 'drill.check', params: {} },
    { job: 'drill.cleanup', params: {} },
  ).map((step) => ({ ...step, always: step.job === 'drill.cleanup' }));
}

export function pinGraph(params: PinParams): Graph {
  return urgently(sequence({ job: 'pin.pin', params }));
}

/** With `everything`, WAL continuity is checked too, and backups that the API has not heard of. */
export function validateGraph(backupIds: readonly string[], everything: boolean): Graph {
  const check = { after: [], tolerated: true };
  const checks: Step[] = backupIds.map((backupId) => ({
    ...check,
    job: 'validate.backup',
    params: { backupId },
    name: `backup-${backupId}`,
  }));
  if (everything) checks.push({ ...check, job: 'validate.wal', params: {}, name: 'wal' });

  const after = checks.map(({ name }) => name);
  return [...checks, { job: 'validate.report', params: { everything }, name: 'report', after }];
}

export function retentionGraph(params: RetentionParams): Graph {
  const graph = sequence(
    { job: 'retention.plan', params },
    !params.dryRun && { job: 'retention.delete', params },
    !params.dryRun && { job: 'retention.expire-wal', params: {} },
  );
  return params.dryRun ? urgently(graph) : graph;
}

export function restoreGraph(params: RestoreParams): Graph {
  const { dryRun, stop, start } = params;
  return urgently(
    sequence(
      { job: 'restore.plan', params },
      !dryRun && { job: 'restore.verify', params },
      !dryRun && stop && { job: 'restore.stop', params },
      !dryRun && { job: 'restore.restore', params },
      !dryRun && start && { job: 'restore.start', params },
    ),
  );
}

/** The steps that a retry runs: those that have not succeeded, and those whose work they have undone. */
export function stepsToRedo(graph: Graph, succeeded: ReadonlySet<string>): Set<string> {
  const isUndone = ({ job }: Step): boolean =>
    job.startsWith('drill.') ||
    (job.startsWith('restore.') && !succeeded.has('restore')) ||
    (job === 'backup.backup' && !succeeded.has('archive'));
  return new Set(
    graph.filter((step) => !succeeded.has(step.name) || isUndone(step)).map(({ name }) => name),
  );
}
