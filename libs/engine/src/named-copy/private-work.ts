/** What is done to a new generation while nobody but the agent and the script can connect to it. */
import { open, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';

import { hasCode, messageOf } from '#common/errors';
import { quoteText } from '#postgres/catalogs/identifiers';
import { inDatabase, type ConnectionSettings } from '#postgres/client/connection-settings';
import { Session } from '#postgres/client/session';
import { startServer, stopServer } from '#postgres/server/pg-ctl';

import { isolatingSettings, privateSocket, superuserAt } from '../drill/isolation.js';
import type { Operation } from '../operation.js';
import { startAndRecover } from '../restore/recover/await-recovery.js';
import type { CopyHome } from './generations.js';
import { runScript, scriptFailed, type CopyScript } from './script.js';
import { serverIn } from './serving.js';

/**
 * An isolated server listens on no TCP port, so this number only names its socket. With 5432 in
 * PGPORT, a script that says "-h localhost" would reach production, and with the copy's own port
 * it would reach yesterday's copy.
 */
export const PRIVATE_PORT = 1;

/** The server's log while the script runs. Its errors may quote rows, so it is not kept. */
const PRIVATE_LOG = 'pgmuster_private.log';

const FOR_SCRIPT = {
  // Foreign keys must cascade, or a DELETE would leave the rows that depend on it.
  session_replication_role: 'origin',
  // The log then shows that a statement has run, and not its text.
  log_duration: 'on',
  log_min_messages: 'warning',
  lc_messages: 'C',
};

export type Login = Pick<ConnectionSettings, 'username' | 'dbname'>;

/**
 * Recovers the restored cluster, runs the script on it, and leaves it stopped. The isolation is on
 * the server's command line, where no ALTER SYSTEM of the script can lift it.
 */
export async function workInPrivate(
  op: Operation,
  home: CopyHome,
  pgdata: string,
  login: Login,
  script: CopyScript | undefined,
): Promise<void> {
  // The restore's own recovery_end_command is to run, since it takes the recovery's settings back.
  const { recovery_end_command: _, ...settings } = await isolatingSettings(pgdata);
  await using socket = await privateSocket(pgdata);
  const address = { ...socket.address, port: PRIVATE_PORT };

  // Only this server has the agent's environment, which its restore_command may need.
  const recovering = { pgBin: home.pgBin, pgdata, settings };
  const connection = { ...address, username: login.username, dbname: 'postgres' };
  await startAndRecover(op, { server: recovering, connection, action: 'promote' });
  await stopServer(recovering);

  if (script) {
    const server = { ...serverIn(home, pgdata), settings: { ...settings, ...FOR_SCRIPT } };
    const logFile = join(pgdata, PRIVATE_LOG);
    await startServer(server, { logFile, port: PRIVATE_PORT, signal: op.signal });
    const superuser = await superuserAt(op, address, login);
    await inEachDatabase(op, superuser, rollBackPrepared);

    op.log('info', 'running the script, while nobody else can connect');
    const { size } = await stat(logFile);
    await runScript(home, pgdata, script, superuser, op.signal);
    if (!(await hasStatement(logFile, size))) {
      const advice = 'Check that it reads its SQL, and gives no host or port of its own';
      throw scriptFailed(home, 'ran no statement on the new copy', {}, advice);
    }

    await inEachDatabase(op, superuser, (session) => renewStatistics(op, session));
    await stopServer(server);
    await rm(logFile);
  }
  await rm(settings['hba_file']!, { force: true });
}

async function inEachDatabase(
  op: Operation,
  superuser: ConnectionSettings,
  work: (session: Session) => Promise<void>,
): Promise<void> {
  // The script may have dropped the database through which it entered.
  await using first = await Session.open(await superuserAt(op, superuser, superuser), op);
  for (const { datname } of await first.query<{ datname: string }>(
    'SELECT datname FROM pg_database WHERE datallowconn AND datconnlimit <> -2',
  )) {
    await using session = await Session.open(inDatabase(superuser, datname), op);
    await session.set({ default_transaction_read_only: 'off' });
    await work(session);
  }
}

/** The script cannot see their rows and would wait for their locks, and anybody might commit them later. */
async function rollBackPrepared(session: Session): Promise<void> {
  for (const { gid } of await session.query<{ gid: string }>(
    'SELECT gid FROM pg_prepared_xacts WHERE database = current_database()',
  )) {
    await session.query(`ROLLBACK PREPARED ${quoteText(gid)}`);
  }
}

/** The planner's statistics hold samples of the old values, and pg_stats shows them to every reader. */
async function renewStatistics({ source, log }: Operation, session: Session): Promise<void> {
  // ANALYZE alone would keep those of a table that the script has emptied.
  await session.query('DELETE FROM pg_statistic');
  const expressions = source.cluster.majorVersion >= 14 ? ', stxdexpr = NULL' : '';
  await session.query(`UPDATE pg_statistic_ext_data SET stxdmcv = NULL${expressions}`);
  await session.query('ANALYZE').catch((error: unknown) => {
    if (!hasCode(error, 'QUERY_FAILED')) throw error;
    log('warning', `some tables of the copy have no statistics: ${messageOf(error)}`);
  });
}

/** A script may succeed and mask nothing here: it names a host of its own, or pipes a missing file into psql. */
async function hasStatement(logFile: string, start: number): Promise<boolean> {
  await using file = await open(logFile);
  for await (const line of file.readLines({ start })) {
    if (line.includes('duration: ')) return true;
  }
  return false;
}
