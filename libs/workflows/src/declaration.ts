import type * as v from 'valibot';

/** The jobs of a workflow, each with the schema of what it is told. */
type Jobs = Readonly<Record<string, v.GenericSchema>>;

/** One of them with its parameters. */
export type CallOf<Of extends Jobs> = {
  [Name in keyof Of & string]: { readonly job: Name; readonly params: v.InferOutput<Of[Name]> };
}[keyof Of & string];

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
}

export interface Declaration<Of extends Jobs, Request, Limits, Task extends string> {
  /** Under `POST /v1/clusters/{name}/`. Unset when the API declares its routes itself. */
  readonly route?: string;
  /** The name of that route's operation in the OpenAPI document, if it is not the workflow's. */
  readonly operation?: string;
  readonly summary: string;
  /** The role that asking for it needs at least, if that is more than operator. */
  readonly role?: 'admin';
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
