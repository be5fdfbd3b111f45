import { PgmusterError } from '#common/errors';
import { parseDuration } from '#common/units';
import { readingsOf } from '#postgres/catalogs/identifiers';

import { parsePeriod } from './event.js';
import { CHANGE_KINDS, type ChangeKind, type ConflictChoice } from './revert.js';
import { parseXid } from './target-fields.js';

const DEFAULT_LOCK_TIMEOUT = '5s';
/** PostgreSQL's own limit, in milliseconds. */
const MAX_LOCK_TIMEOUT = 2 ** 31 - 1;

/** A revert as it is typed, or sent to the API. */
export interface RevertFields {
  readonly xids?: ReadonlyArray<string | number>;
  readonly since?: string;
  readonly until?: string;
  readonly kind?: string;
  readonly tables?: readonly string[];
  readonly exceptTables?: readonly string[];
  readonly onConflict?: ConflictChoice;
  readonly lockTimeout?: string;
}

/** The transactions to take back. Times are in milliseconds since 1970, and `until` is the first that is left out. */
export type Which =
  | { readonly xids: readonly number[] }
  | { readonly since: number; readonly until?: number; readonly kind: ChangeKind };

export interface WantedRevert {
  readonly which: Which;
  /** With xids, only these tables are taken back. With a span, they pick its transactions. */
  readonly tables?: readonly string[];
  readonly exceptTables?: readonly string[];
  readonly onConflict: ConflictChoice;
  /** How long to wait for a lock in the running database, in milliseconds. */
  readonly lockTimeout: number;
}

/** Checks the fields. With `needsOffset`, a time must say its zone. */
export function resolveRevert(
  fields: RevertFields,
  options: { needsOffset: boolean },
): WantedRevert {
  const { tables, exceptTables, onConflict = 'refuse' } = fields;
  for (const name of [...(tables ?? []), ...(exceptTables ?? [])]) readingsOf(name);
  // To PostgreSQL, 0 means for ever.
  const typed = Math.max(1, parseDuration(fields.lockTimeout ?? DEFAULT_LOCK_TIMEOUT));
  const lockTimeout = Math.min(typed, MAX_LOCK_TIMEOUT);
  return { which: whichOf(fields, options), tables, exceptTables, onConflict, lockTimeout };
}

function whichOf(
  { xids = [], since, until, kind, tables = [] }: RevertFields,
  options: { needsOffset: boolean },
): Which {
  if (xids.length > 0) {
    if ((since ?? until ?? kind) === undefined) {
      return { xids: [...new Set(xids.map((xid) => parseXid(String(xid))))] };
    }
    throw refuse(
      'a revert takes transactions or a span of time, and not both',
      'Give --xid alone, or --since with --table and --kind.',
    );
  }
  if (since === undefined) {
    throw refuse(
      'a revert needs to know what to take back',
      'Give --xid with a transaction that "pgmuster events" names, or --since with --table and --kind.',
    );
  }

  const known = CHANGE_KINDS.find((one) => one === kind?.toLowerCase());
  if (known === undefined || tables.length === 0) {
    throw refuse(
      'a span needs a table and a kind, which pick its transactions',
      'Give --table, and as --kind one of insert, update, delete and truncate.',
    );
  }
  return { ...parsePeriod({ since, until }, options), kind: known };
}

function refuse(message: string, hint: string): PgmusterError {
  return new PgmusterError('INVALID_ARGUMENT', message, { hint });
}
