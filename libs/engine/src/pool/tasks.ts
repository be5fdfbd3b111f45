import type { ErrorReport } from '#common/errors';

/** The tasks by name. The worker's entry file lists them and adds them here, so the pool imports no operation. */
export interface Tasks {}

export type TaskName = keyof Tasks;
export type TaskInput<N extends TaskName> = Parameters<Tasks[N]>[1];
export type TaskOutput<N extends TaskName> = Awaited<ReturnType<Tasks[N]>>;

export interface TaskRequest {
  readonly task: TaskName;
  readonly input: unknown;
}

export type TaskReply =
  { readonly output: unknown } | { readonly error: ErrorReport; readonly stack?: string };
