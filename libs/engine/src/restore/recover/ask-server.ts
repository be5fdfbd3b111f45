import { PgmusterError, hasCode } from '#common/errors';
import type { ConnectionSettings } from '#postgres/client/connection-settings';
import type { Postmaster } from '#postgres/server/postmaster';
import { Session } from '#postgres/client/session';

import type { Surroundings } from '../../operation.js';

/** What a restored server says of its recovery. */
export interface ServerReport {
  readonly mode: 'open' | 'paused' | 'recovering';
  readonly targetTimeline: string;
  /** Null if it has been restarted since its recovery ended. */
  readonly lsn: string | null;
  readonly lastCommit: string | null;
}

const REPORT = `
  SELECT CASE WHEN NOT pg_is_in_recovery() THEN 'open'
              WHEN pg_is_wal_replay_paused() THEN 'paused' ELSE 'recovering' END AS mode,
         current_setting('recovery_target_timeline') AS "targetTimeline",
         pg_last_wal_replay_lsn()::text AS lsn,
         to_char(pg_last_xact_replay_timestamp() AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS.US"+00"') AS "lastCommit",
         extract(epoch FROM pg_postmaster_start_time())::float8 AS "startedAt"`;

/** A postmaster notes its start twice, and may load libraries in between. */
const MAX_START_SECONDS = 60;

export function askServer(
  surroundings: Surroundings,
  given: ConnectionSettings,
  postmaster: Postmaster,
): Promise<ServerReport> {
  return reachServer(surroundings, given, postmaster);
}

/** Ends a pause. The given role may lack the right to, so each way to the server is tried. */
export async function resumeReplay(
  surroundings: Surroundings,
  given: ConnectionSettings,
  postmaster: Postmaster,
): Promise<void> {
  await reachServer(surroundings, given, postmaster, async (session, { mode }) => {
    const { may } = await session.one<{ may: boolean }>(
      `SELECT has_function_privilege('pg_wal_replay_resume()', 'EXECUTE') AS may`,
    );
    if (!may) {
      throw new PgmusterError('CONNECTION_FAILED', 'the role may not end the pause', {
        hint: 'Run "SELECT pg_wal_replay_resume()" on that server as a superuser, and then ask again.',
      });
    }
    if (mode === 'paused') await session.one('SELECT pg_wal_replay_resume()');
  });
}

/**
 * Has `work` done on this very server: by the given settings, or else where it says that it listens. The given
 * ones may lead to the original, or name a role that the restored cluster does not let in.
 */
async function reachServer(
  surroundings: Surroundings,
  given: ConnectionSettings,
  { port, hosts, startedAt }: Postmaster,
  work?: (session: Session, report: ServerReport) => Promise<void>,
): Promise<ServerReport> {
  const direct = hosts.map((host) => ({
    ...given,
    host,
    dbname: /=|:\/\//.test(given.dbname ?? '') ? undefined : given.dbname,
    variables: { ...given.variables, PGHOSTADDR: '' },
  }));
  const asPostgres = direct.map((one) => ({
    ...one,
    username: 'postgres',
    dbname: 'postgres',
    askPassword: undefined,
  }));

  let refusal: unknown;
  for (const connection of [given, ...direct, ...asPostgres]) {
    try {
      await using session = await Session.open({ ...connection, port }, surroundings);
      const report = await session.one<ServerReport & { startedAt: number }>(REPORT);
      const delay = report.startedAt - startedAt;
      if (delay <= -1 || delay >= MAX_START_SECONDS) continue;
      await work?.(session, report);
      return report;
    } catch (error) {
      if (!hasCode(error, 'CONNECTION_FAILED', 'UNSUPPORTED_POOLER')) throw error;
      refusal ??= error;
    }
  }
  throw (
    refusal ??
    new PgmusterError(
      'CONNECTION_FAILED',
      'the connection leads to another server than the restored one',
      {
        facts: { port },
        hint: 'Check the host in the connection settings.',
      },
    )
  );
}
