/** Runs the statements of a drop's revert, and says which object a failure was about. */
import pg from 'pg';

import { PgmusterError } from '#common/errors';
import type { Session } from '#postgres/client/session';
import { runEncoded } from '#postgres/dump/run-encoded';

import type { Definition } from './definition.js';

const BAD_VALUE = '22';
const BROKEN_CONSTRAINT = '23';
const WRONG_KIND_OF_TABLE = '42809';
const LOCK_FAILURES = ['55P03', '40P01'];
const UNKNOWN_NAMES = ['42883', '42P01', '42704'];
const LOST_SERVER = /^(08|57P)/;

/** The kinds that today's rows can break, and that the rest can do without. */
const CONSTRAINING = new Set([
  'CHECK CONSTRAINT',
  'CONSTRAINT',
  'FK CONSTRAINT',
  'INDEX',
  'NOT NULL',
]);
const MAY_BE_NOT_VALID = new Set(['CHECK CONSTRAINT', 'FK CONSTRAINT']);

export type Made = 'whole' | 'not-valid' | 'left-out';

/** With `maySkip`, a constraint that today's rows break holds only for later ones if it can, and else is left out. */
export async function makeDefinition(
  session: Session,
  definition: Definition,
  maySkip: boolean,
): Promise<Made> {
  const { kind, label, sql } = definition;
  const isConstraining = CONSTRAINING.has(kind);
  if (sql.length === 0) return 'whole';
  if (!maySkip || !isConstraining) {
    await about(label, () => runEncoded(session, sql), isConstraining);
    return 'whole';
  }

  const isBroken = (code: string): boolean => code.startsWith(BROKEN_CONSTRAINT);
  if (await about(label, () => attempt(session, () => runEncoded(session, sql), isBroken))) {
    return 'whole';
  }
  if (!MAY_BE_NOT_VALID.has(kind)) return 'left-out';
  // Before PostgreSQL 18, a partitioned table cannot have such a foreign key.
  const notValid = Buffer.from(sql.toString('latin1').replace(/;\s*$/, ' NOT VALID;'), 'latin1');
  return (await about(label, () =>
    attempt(
      session,
      () => runEncoded(session, notValid),
      (code) => code === WRONG_KIND_OF_TABLE,
    ),
  ))
    ? 'not-valid'
    : 'left-out';
}

/** Returns false, and undoes the work, if it fails with a code that is tolerated. */
export async function attempt(
  session: Session,
  work: () => Promise<unknown>,
  isTolerated: (code: string) => boolean,
): Promise<boolean> {
  await session.query('SAVEPOINT attempt');
  try {
    await work();
    await session.query('RELEASE attempt');
    return true;
  } catch (error) {
    const code = serverError(error)?.code;
    if (code === undefined || LOCK_FAILURES.includes(code) || !isTolerated(code)) throw error;
    await session.query('ROLLBACK TO attempt; RELEASE attempt');
    return false;
  }
}

/** Turns the server's refusal of `work` into one that names the object. */
export async function about<T>(
  label: string,
  work: () => Promise<T>,
  isSkippable = false,
): Promise<T> {
  try {
    return await work();
  } catch (error) {
    const refusal = serverError(error);
    if (!refusal) throw error;
    const { code = '' } = refusal;
    // The server's words about a value may quote it, and errors travel to the API.
    const cause =
      code.startsWith(BAD_VALUE) || code.startsWith('P0')
        ? `the server does not take one of its values (SQLSTATE ${code})`
        : refusal.message;
    throw new PgmusterError('REVERT_REFUSED', `${label} cannot come back: ${cause}`, {
      facts: {
        object: label,
        sqlstate: code,
        ...(LOCK_FAILURES.includes(code) && { table: `a table of the ${label}` }),
      },
      hint: `Nothing was written. ${cureFor(code, isSkippable)}`,
    });
  }
}

function cureFor(code: string, isSkippable: boolean): string {
  if (LOCK_FAILURES.includes(code)) return 'Run it again.';
  if (UNKNOWN_NAMES.includes(code)) {
    return 'Make that again. If a function names it without its schema, give that function a path with ALTER FUNCTION ... SET search_path. Else use "pgmuster rescue".';
  }
  if (code === '42501') return 'Connect as a superuser.';
  if (code.startsWith(BROKEN_CONSTRAINT) && isSkippable) {
    return 'Rows that were written since the drop break it. Mend those, or give --on-conflict skip: a foreign key or a check then comes back NOT VALID, and another constraint is left out.';
  }
  if (code.startsWith(BROKEN_CONSTRAINT)) {
    return 'Mend the rows that were written since the drop. If it is a partition, move its rows out of the default one.';
  }
  return 'Something that it needs has changed since the drop. Change that back, or use "pgmuster rescue". The server\'s log has the details.';
}

function serverError(error: unknown): pg.DatabaseError | undefined {
  const cause = error instanceof PgmusterError ? error.cause : error;
  return cause instanceof pg.DatabaseError && !LOST_SERVER.test(cause.code ?? '')
    ? cause
    : undefined;
}
