import pg from 'pg';

import { PgmusterError, hasCode } from '#common/errors';
import type { Operation } from '#engine/operation';
import { inDatabase, type ConnectionSettings } from '#postgres/client/connection-settings';
import { expandSettings } from '#postgres/client/conninfo';
import { Session } from '#postgres/client/session';

import { connectionTo } from '../cluster-settings.js';
import type { StepContext } from '../steps/step.js';
import { onServer } from './on-server.js';

/** A role or a password that is wrong, no line in pg_hba.conf, or no right to connect. */
const LOGIN_REFUSED = /^(28...|42501)$/;

/**
 * Has `work` done in a database of the running cluster, for a rescue or a revert. The role of a remote
 * cluster may be good only for replication, and a failure then says which login is missing.
 */
export async function onDatabase<T>(
  context: StepContext,
  database: string,
  work: (op: Operation, connection: ConnectionSettings) => Promise<T>,
): Promise<T> {
  const { cluster } = context;
  const { remote, name } = cluster;
  if (!remote) return work(context.op, await connectionTo(cluster));

  return onServer(context, remote, 'primary', async (op, server) => {
    const connection = { ...(await expandSettings(server)), ...remote.sqlLogin };
    const role = connection.username ? `"${connection.username}"` : 'its own user';
    const remedy = `On the backup host, give "sqlUsername" and "sqlPassword" of a superuser for "${name}" in the agent file, and send the agent SIGHUP. pg_hba.conf must let that role into the database from there.`;

    const isSuperuser = await entersAsSuperuser(op, inDatabase(connection, database)).catch(
      (error: unknown) => {
        if (!isRefusedLogin(error)) throw error;
        throw new PgmusterError(
          'INVALID_SETTINGS',
          `the agent has no login for SQL in the database "${database}": as ${role}, it ${error.message}`,
          { facts: { cluster: name, database }, hint: `Nothing was written. ${remedy}` },
        );
      },
    );
    try {
      return await work(op, connection);
    } catch (error) {
      if (isSuperuser || !hasCode(error, 'RESCUE_FAILED', 'REVERT_REFUSED', 'QUERY_FAILED')) {
        throw error;
      }
      throw error.amended({
        hint: `${error.hint} The agent logs in as ${role}, which is no superuser. ${remedy}`,
      });
    }
  });
}

async function entersAsSuperuser(op: Operation, connection: ConnectionSettings): Promise<boolean> {
  await using session = await Session.open(connection, op);
  const { answer } = await session.one<{ answer: string }>(
    `SELECT current_setting('is_superuser') AS answer`,
  );
  return answer === 'on';
}

/** Without a cause, it was the agent that had no password to give. */
function isRefusedLogin(error: unknown): error is PgmusterError {
  if (!hasCode(error, 'CONNECTION_FAILED')) return false;
  const { cause } = error;
  return (
    cause === undefined || (cause instanceof pg.DatabaseError && LOGIN_REFUSED.test(cause.code!))
  );
}
