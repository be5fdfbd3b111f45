import type * as v from 'valibot';

/** An admin is needed for whatever can overwrite or delete. */
export type JobRole = 'operator' | 'admin';

/**
 * All that the API and the agent decide by which job they have before them. A workflow's row stores
 * none of it, so a row of an earlier version is treated as today's declaration says.
 */
export interface JobTraits<Params> {
  /** Who may start, cancel and retry a workflow that has this job. */
  readonly role: JobRole | ((params: Params) => JobRole);
  /** How often it is tried while its failures are of a kind that may pass. By default 3 times. */
  readonly attempts?: number;

  /** Once it has succeeded, its workflow's work stands, and no longer depends on one server. */
  readonly commits?: boolean;
  /** When a retry runs it again though it has succeeded. By default never. */
  readonly redo?: 'always' | 'until committed';
  /** What it makes is swept away if the queue loses its flow. So that flow is not put back. */
  readonly endsWithItsFlow?: boolean;
  /** Its parameters are keep limits. A retry gives it today's, since old ones might delete what is now to be kept. */
  readonly takesLimits?: boolean;

  /**
   * What the agent undoes when the job is cancelled. A backup is given up. A restore is taken back as
   * far as it can be, after a failure too.
   */
  readonly undoes?: 'backup' | 'restore';
  /** It changes what must be undone if the workflow goes no further. So a cancellation waits for the agent. */
  readonly needsUndoing?: boolean;
  /** It pauses Patroni, until the workflow's last step. */
  readonly pauses?: boolean;

  /**
   * What chooses its generation after a pg_upgrade. By default that is the cluster in the directory
   * that it names, or else in the agent's. With "moment" it is the backup or the time that it asks
   * for, and with "scratch" the cluster that an earlier step has restored.
   */
  readonly generationBy?: 'moment' | 'scratch';
  /** It may change the format of the repository, or which generation is the current one. */
  readonly changesDescription?: boolean;

  /** It ignores the cluster's maxRate, since someone waits for their data. */
  readonly fullSpeed?: boolean;
  /** It takes what is damaged from a mirror. */
  readonly heals?: boolean;
  /** It writes to a mirror. So it needs no passphrase, and waits for no store that is away. */
  readonly feedsMirror?: boolean;
  /** It fails if another workflow has its lock. Other jobs wait their turn. */
  readonly neverQueues?: boolean;
  /** No later step needs what the steps of its run have fetched. */
  readonly endsSharing?: boolean;
  /** It changes what a heartbeat says, so the agent sends one at once. */
  readonly changesHeartbeat?: boolean;
  /** Whether the server is down until the next step has run. That step then reports for this one too. */
  readonly keepsClientsWaiting?: (params: Params) => boolean;
}

/** The jobs of a workflow by their names. */
export type Jobs = Readonly<
  Record<string, JobTraits<never> & { readonly params: v.GenericSchema }>
>;

/** Declares a job. `params` is the schema of what it is told. */
export function defineJob<Schema extends v.GenericSchema>(
  params: Schema,
  traits: JobTraits<v.InferOutput<Schema>>,
): JobTraits<v.InferOutput<Schema>> & { readonly params: Schema } {
  return { ...traits, params };
}

/** One of the jobs with its parameters. */
export type CallOf<Of extends Jobs> = {
  [Name in keyof Of & string]: {
    readonly job: Name;
    readonly params: v.InferOutput<Of[Name]['params']>;
  };
}[keyof Of & string];

/** A step's place in one workflow. */
export interface StepTraits {
  /** Unique in its workflow. By default it is what follows the dot in its job's name. */
  readonly name: string;
  /** The steps that must end first. By default that is the one before it. */
  readonly after: readonly string[];
  /** The next step runs even when this one fails. */
  readonly tolerated?: boolean;
  /** The step runs even after a failure or a cancellation. */
  readonly always?: boolean;
  /** The step goes to the urgent queue, so that it never waits behind a long copy. */
  readonly urgent?: boolean;
  /**
   * Set for every step of a workflow that runs on several agents. A stage is a chain of steps on one
   * agent, and a flow of its own, which the API enqueues when all before it have succeeded. One flow
   * for all would need each agent to write to the others' queues.
   */
  readonly stage?: { readonly name: string; readonly agent: string };
}

/** A schedule that a policy can have. */
export interface Schedule {
  /** The request that it makes. */
  readonly request: object;
  /** The other schedules of the same cluster whose runs it waits for. */
  readonly waitsFor?: readonly string[];
  /** It goes on for a retired cluster, whose backups are to expire. */
  readonly runsWhenRetired?: boolean;
}

export interface Declaration<Of extends Jobs, Request, Limits, Task extends string> {
  /** Under `POST /v1/clusters/{name}/`. Unset when the API declares its routes itself. */
  readonly route?: string;
  /** The name of that route's operation in the OpenAPI document, if it is not the workflow's. */
  readonly operation?: string;
  readonly summary: string;
  /** Of several that are due at once, the first starts first. */
  readonly schedules?: Readonly<Record<Task, Schedule>>;
  /** No job carries a secret or a command. */
  readonly jobs: Of;
  /** In an order in which they can run, the last being the root of the flow. `limits` are the policy's. */
  steps(
    request: Request,
    limits: Limits,
  ): ReadonlyArray<(CallOf<Of> & Partial<StepTraits>) | false>;
}
