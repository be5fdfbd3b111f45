import type { Readable } from 'node:stream';

import type { Session } from '#postgres/client/session';

import type { Extra } from './table-script.js';

/** The rows are right even so: a check that time has overtaken, and an extension that is not there. */
export const TOLERATED = {
  check_violation: '23514',
  undefined_function: '42883',
  undefined_object: '42704',
  invalid_schema_name: '3F000',
};

/** Where rescued tables go. Nothing shows there before `commit`, and disposing of it takes all back. */
export interface Sink extends AsyncDisposable {
  /** Set when the tables go into a new schema of a running database. */
  readonly live?: { readonly schema: string; readonly session: Session };
  /** `encoding` is that of all text that follows. */
  begin(encoding: string): Promise<void>;
  run(statement: string): Promise<void>;
  /** Like `run`, but false when it has failed in one of the `TOLERATED` ways. */
  attempt(extra: Extra): Promise<boolean>;
  /** Runs a COPY FROM STDIN, and returns how many rows it has taken. */
  copy(statement: string, rows: Readable): Promise<number>;
  commit(): Promise<void>;
}
