import type { ErrorCode } from './error-codes.js';

/** The values that an error is about. Facts travel in logs, jobs and replies: no secrets. */
export type Facts = Readonly<Record<string, string | number | boolean | null | undefined>>;

/** An error as plain data, to cross threads, queues and HTTP. */
export interface ErrorReport {
  readonly code: ErrorCode;
  readonly message: string;
  readonly facts: Facts;
  readonly hint: string;
}

export class PgmusterError extends Error {
  readonly code: ErrorCode;
  readonly facts: Facts;
  readonly hint: string;

  constructor(
    code: ErrorCode,
    message: string,
    details: { facts?: Facts; hint: string; cause?: unknown },
  ) {
    super(message, { cause: details.cause });
    this.name = 'PgmusterError';
    this.code = code;
    this.facts = details.facts ?? {};
    this.hint = details.hint;
  }

  static fromReport(report: ErrorReport): PgmusterError {
    return new PgmusterError(report.code, report.message, report);
  }

  /** The same failure, from a caller that knows better what to do about it. `facts` are added. */
  amended({ hint = this.hint, facts }: { hint?: string; facts?: Facts }): PgmusterError {
    return new PgmusterError(this.code, this.message, { facts: { ...this.facts, ...facts }, hint });
  }

  toReport(): ErrorReport {
    return { code: this.code, message: this.message, facts: this.facts, hint: this.hint };
  }
}

export function hasCode(error: unknown, ...codes: ErrorCode[]): error is PgmusterError {
  return error instanceof PgmusterError && codes.includes(error.code);
}

export function hasErrno(error: unknown, ...names: string[]): boolean {
  return error instanceof Error && 'code' in error && names.includes(String(error.code));
}

export function messageOf(error: unknown): string {
  // Node reports a host whose every address failed as an AggregateError with no message.
  if (error instanceof AggregateError && error.message === '') return messageOf(error.errors[0]);
  return error instanceof Error ? error.message : String(error);
}

/** Stored bytes are not what was written, or are gone. */
export function corruptData(message: string, facts: Facts = {}): PgmusterError {
  return new PgmusterError('CORRUPT_DATA', message, {
    facts,
    hint: 'Check the storage, run "pgmuster validate --recheck", and take a new full backup.',
  });
}

/** Gives anything that was thrown a code, facts and a hint. */
export function explain(error: unknown): PgmusterError {
  if (error instanceof PgmusterError) return error;
  if (!(error instanceof Error)) return internalError(error);

  // `await using` wraps the first failure when the clean-up fails too.
  if ('suppressed' in error) return explain(error.suppressed);
  if (error.name === 'AbortError' && error.cause !== undefined) return explain(error.cause);

  return 'syscall' in error ? systemError(error as NodeJS.ErrnoException) : internalError(error);
}

function systemError(error: NodeJS.ErrnoException): PgmusterError {
  const details = { facts: { path: error.path, errno: error.code }, cause: error };

  if (hasErrno(error, 'ENOSPC', 'EDQUOT', 'EFBIG')) {
    return new PgmusterError('DISK_FULL', `no room to write (${error.message})`, {
      ...details,
      hint: 'Free some space or raise the quota, then run this again. Earlier backups are whole.',
    });
  }
  if (hasErrno(error, 'EACCES', 'EPERM', 'EROFS')) {
    return new PgmusterError('PERMISSION_DENIED', error.message, {
      ...details,
      hint: 'Run pgmuster as the user that owns the cluster and the repository. If it is that user, give it access to that path, on writable storage.',
    });
  }
  return new PgmusterError('IO_ERROR', error.message, {
    ...details,
    hint: 'Check that the path exists and that its storage is mounted and healthy.',
  });
}

function internalError(cause: unknown): PgmusterError {
  return new PgmusterError('INTERNAL_ERROR', `unexpected failure: ${messageOf(cause)}`, {
    hint: 'This is a bug in pgmuster. Run it again with --debug and report the output.',
    cause,
  });
}

/** The result of a read, or undefined when what it reads is damaged. */
export async function unlessCorrupt<T>(read: Promise<T>): Promise<T | undefined> {
  try {
    return await read;
  } catch (error) {
    if (hasCode(error, 'CORRUPT_DATA')) return undefined;
    throw error;
  }
}

/** Whether a write failed because its storage is full or read-only. */
export function isUnwritable(error: unknown): boolean {
  return hasCode(explain(error), 'DISK_FULL', 'PERMISSION_DENIED');
}
