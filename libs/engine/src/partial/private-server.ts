import { rm } from 'node:fs/promises';
import { join } from 'node:path';

import type { LandingSummary } from '#catalog/restore-summary';
import { Session } from '#postgres/client/session';
import { startServer, stopServer } from '#postgres/server/pg-ctl';

import { DRILL_PORT, inDatabase, isolatingSettings, privateSocket } from '../drill/isolation.js';
import type { Operation } from '../operation.js';
import { RESTORE_LOG } from '../own-files.js';
import { startAndRecover } from '../restore/recover/await-recovery.js';
import type { RestoredPart } from './restore-part.js';

/** A page that cannot be trusted must stop the server, whatever the original was told. */
function strictSettings(majorVersion: number): Record<string, string> {
  return {
    zero_damaged_pages: 'off',
    ignore_checksum_failure: 'off',
    ...(majorVersion >= 13 && { ignore_invalid_pages: 'off' }),
    ...(majorVersion >= 17 && { event_triggers: 'off', summarize_wal: 'off' }),
  };
}

/** Roles and databases have settings of their own, and only a session's go before those. */
const SESSION_OPTIONS =
  '-c zero_damaged_pages=off -c ignore_checksum_failure=off -c default_transaction_read_only=off -c session_replication_role=replica -c role=none';

export interface PrivateServer extends AsyncDisposable {
  readonly landing: LandingSummary | undefined;
  /** As a superuser. */
  enter(database: string): Promise<Session>;
  /** Shuts it down cleanly, does `work`, and starts it again as privately. */
  whileStopped(work: () => Promise<void>): Promise<void>;
}

/** Recovers a restored part under settings that only its command line has. The caller stops it. */
export async function recoverPrivately(
  op: Operation,
  { plan, superuser }: RestoredPart<unknown>,
  database: string,
  more: Readonly<Record<string, string>>,
): Promise<PrivateServer> {
  const { pgdata } = plan.destination;
  const { recovery_end_command: _, hba_file: hba, ...isolation } = await isolatingSettings(pgdata);
  const settings = {
    ...isolation,
    ...strictSettings(op.repository.cluster.majorVersion),
    ...more,
    hba_file: hba!,
    port: String(DRILL_PORT),
  };

  await using held = new AsyncDisposableStack();
  held.defer(() => rm(hba!, { force: true }));
  const { address } = held.use(await privateSocket(pgdata));
  const variables = { ...address.variables, PGOPTIONS: SESSION_OPTIONS };
  const login = { ...address, variables, username: superuser ?? 'postgres' };
  const server = { pgdata, pgBin: plan.request.pgBin, settings };
  const { landing } = await startAndRecover(op, {
    server,
    connection: inDatabase(login, database),
    action: 'promote',
  });
  // "pg_ctl restart" would take these settings from there.
  const forgetSettings = (): Promise<void> => rm(join(pgdata, 'postmaster.opts'), { force: true });
  await forgetSettings();

  const kept = held.move();
  return {
    landing,
    enter: (name) => Session.open(inDatabase(login, name), op),
    whileStopped: async (work) => {
      await stopServer(server);
      await work();
      await startServer(server, { logFile: join(pgdata, RESTORE_LOG), signal: op.signal });
      await forgetSettings();
    },
    [Symbol.asyncDispose]: () => kept.disposeAsync(),
  };
}
