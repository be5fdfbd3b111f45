import * as v from 'valibot';

import { isErrorCode, type ErrorCode } from '#common/error-codes';
import { PgmusterError, type ErrorReport } from '#common/errors';

export const ErrorReportSchema = v.object({
  // A newer agent may know codes that this API does not.
  code: v.pipe(
    v.string(),
    v.transform((code): ErrorCode => (isErrorCode(code) ? code : 'INTERNAL_ERROR')),
  ),
  message: v.string(),
  facts: v.record(v.string(), v.nullish(v.union([v.string(), v.number(), v.boolean()]))),
  hint: v.string(),
});

/** The failure of a step that has something to show all the same. */
export class StepFailure extends PgmusterError {
  constructor(
    { code, message, facts, hint }: ErrorReport,
    readonly result: object | undefined,
  ) {
    super(code, message, { facts, hint });
  }
}

/** BullMQ keeps only the message of an error, so the whole report goes into that, and any result. */
export function encodeFailure(report: ErrorReport, result?: object): string {
  return JSON.stringify({ ...report, result });
}

export function resultOfFailure(reason: string | undefined): object | null {
  const schema = v.pipe(v.string(), v.parseJson(), v.object({ result: v.looseObject({}) }));
  const parsed = v.safeParse(schema, reason);
  return parsed.success ? parsed.output.result : null;
}

/** A reason that is not ours is BullMQ's own, such as for a job that stalled too often. */
export function decodeFailure(reason: string): ErrorReport {
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), ErrorReportSchema), reason);
  if (parsed.success) return parsed.output;
  return {
    code: 'JOB_LOST',
    message: reason,
    facts: {},
    hint: "See the agent's log, then start the workflow again.",
  };
}

/** Failures that may pass by themselves, so that the step is worth trying again. */
const PASSING: readonly ErrorCode[] = [
  'CONNECTION_FAILED',
  'SESSION_LOST',
  'IO_ERROR',
  'STORAGE_UNAVAILABLE',
  'LEASE_LOST',
  'WAL_NOT_ARCHIVED',
];

export function isTransient(code: ErrorCode): boolean {
  return PASSING.includes(code);
}

export const CANCELLATION: ErrorReport = {
  code: 'CANCELLED',
  message: 'the workflow was cancelled',
  facts: {},
  hint: 'Retry it to go on from this step.',
};
