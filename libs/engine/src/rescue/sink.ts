import type { Readable } from 'node:stream';

import type { Session } from '#postgres/client/session';

import type { Encoded, Encoding } from './encoded-session.js';
import type { Finish } from './finishing-script.js';

/** The rows are right even so: a check that time has overtaken, and something that is not there. */
export const TOLERATED = {
  check_violation: '23514',
  undefined_function: '42883',
  undefined_object: '42704',
  undefined_table: '42P01',
  invalid_schema_name: '3F000',
};

/** `refused` is for a check that the rows fail, and `postponed` for the other `TOLERATED` errors. */
export type Attempt = 'made' | 'refused' | 'postponed';

/** Where rescued tables go. Nothing shows there before `commit`, and disposing of it takes all back. */
export interface Sink extends AsyncDisposable {
  /** Set when the tables go into a new schema of a running database. */
  readonly live?: { readonly schema: string; readonly session: Session };
  /** `encoding` is that of all text that follows. */
  begin(encoding: Encoding): Promise<void>;
  run(statement: Encoded): Promise<void>;
  /** Like `run`, but it may fail in one of the `TOLERATED` ways. */
  attempt(what: Encoded, statement: Encoded): Promise<Attempt>;
  /** Runs a COPY FROM STDIN, and returns how many rows it has taken. */
  copy(statement: Encoded, open: () => Readable): Promise<number>;
  /** Returns the path of the script that does what is left, unless the sink is a script itself. */
  commit(finish: Finish): Promise<string | undefined>;
}
