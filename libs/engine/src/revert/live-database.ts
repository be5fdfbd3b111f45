import { PgmusterError, hasCode } from '#common/errors';
import { inDatabase } from '#postgres/client/connection-settings';
import { EXACT_TEXT } from '#postgres/client/exact-text';
import { Session } from '#postgres/client/session';
import { parseSegmentName } from '#postgres/wal/wal-name';

import type { Operation } from '../operation.js';
import type { RevertRequest } from './revert-request.js';

/** Under these, both servers give a value the same text. */
export const SAME_TEXT = { ...EXACT_TEXT, TimeZone: 'UTC', quote_all_identifiers: 'off' };

const QUIET_WRITES = {
  session_replication_role: 'replica',
  event_triggers: 'off',
  // A policy that would hide a row is then an error.
  row_security: 'off',
  // This is how an application is held off after an accident.
  default_transaction_read_only: 'off',
  jit: 'off',
  // Its queries join on what the planner has no statistics of, and a sort that spills is no harm.
  work_mem: '32MB',
};

/** The running database, and the one session that a revert has in it. */
export interface LiveDatabase extends AsyncDisposable {
  readonly session: Session;
  readonly database: number;
  readonly timeline: number;
  /** The number of the segment that it was writing when it was entered. */
  readonly segment: number;
  readonly encoding: { readonly name: string; readonly id: number };
  /** In milliseconds. */
  readonly deadlockTimeout: number;
}

const FACTS = `
  SELECT d.oid AS database, json_build_object('name', getdatabaseencoding(), 'id', encoding) AS encoding,
    (SELECT system_identifier::text FROM pg_control_system()) AS "systemIdentifier",
    CASE WHEN NOT pg_is_in_recovery() THEN pg_walfile_name(pg_current_wal_lsn()) END AS segment,
    (SELECT setting::integer FROM pg_settings WHERE name = 'deadlock_timeout') AS "deadlockTimeout",
    (SELECT min(evtname::text) FROM pg_event_trigger WHERE evtenabled IN ('A', 'R') AND evtevent <> 'login'
       AND coalesce(current_setting('event_triggers', true), 'on') = 'on') AS trigger
  FROM pg_database d WHERE datname = current_database()`;

interface Facts extends Pick<LiveDatabase, 'database' | 'encoding' | 'deadlockTimeout'> {
  readonly systemIdentifier: string;
  readonly segment: string | null;
  readonly trigger: string | null;
}

/** Enters the database, and fails at once unless it is this cluster's primary and can be written unnoticed. */
export async function enterLiveDatabase(
  op: Operation,
  { connection, database }: RevertRequest,
): Promise<LiveDatabase> {
  await using held = new AsyncDisposableStack();
  const session = held.use(await Session.open(inDatabase(connection, database), op));
  await session.set(SAME_TEXT);
  await session.set(QUIET_WRITES).catch((error: unknown) => {
    if (!hasCode(error, 'QUERY_FAILED')) throw error;
    throw refuse('this role may not keep triggers from firing', 'Connect as a superuser, with -U.');
  });

  const { systemIdentifier, segment, trigger, ...facts } = await session.one<Facts>(FACTS);
  if (systemIdentifier !== String(BigInt.asIntN(64, op.repository.cluster.systemIdentifier))) {
    throw new PgmusterError('WRONG_CLUSTER', "that server is not this repository's cluster", {
      facts: {
        server: systemIdentifier,
        repository: String(op.repository.cluster.systemIdentifier),
      },
      hint: 'Nothing was written. Say where the cluster runs with -h and -p, or give its repository with -B.',
    });
  }
  if (segment === null) throw refuse('the server is a standby', 'Connect to the primary.');
  if (trigger !== null) {
    throw refuse(
      `the event trigger "${trigger}" would fire, since it is ENABLE ALWAYS or ENABLE REPLICA`,
      'Disable it with ALTER EVENT TRIGGER for the time of the revert.',
    );
  }

  const kept = held.move();
  const { timeline, number } = parseSegmentName(segment, op.repository.cluster.walSegmentSize);
  return {
    ...facts,
    session,
    timeline,
    segment: number,
    [Symbol.asyncDispose]: () => kept.disposeAsync(),
  };
}

function refuse(message: string, hint: string): PgmusterError {
  return new PgmusterError('REVERT_REFUSED', message, { hint: `Nothing was written. ${hint}` });
}
